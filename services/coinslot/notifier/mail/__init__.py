"""Email: queued, written from templates, and retried."""
