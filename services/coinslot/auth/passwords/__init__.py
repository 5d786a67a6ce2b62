"""Accounts with an email address and a password."""
