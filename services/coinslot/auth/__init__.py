"""Users, their identities and their tokens."""
