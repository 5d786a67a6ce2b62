"""The user's event stream, notifications, email and support conversations."""
