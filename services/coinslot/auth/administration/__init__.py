"""Administrators, and the log of what they do."""
