"""The companies and networks that take payments, one folder each."""
