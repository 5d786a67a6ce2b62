"""Asking an administrator for a tier."""
