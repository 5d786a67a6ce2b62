"""Who the users are, and what each person has already had."""
