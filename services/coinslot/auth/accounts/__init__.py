"""Users: what is known of them, and their suspension and deletion."""
