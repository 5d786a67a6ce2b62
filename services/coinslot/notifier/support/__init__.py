"""Conversations between a user and the staff."""
