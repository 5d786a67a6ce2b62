"""Moving users in from another system."""
