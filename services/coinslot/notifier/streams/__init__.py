"""Server-sent events. PostgreSQL holds them; NATS only says when to look."""
