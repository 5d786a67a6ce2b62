"""Metering for other services."""
