"""The beta programme."""
