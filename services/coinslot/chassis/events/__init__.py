"""Protobuf events: written to an outbox, relayed to JetStream, and consumed."""
