"""Serving and calling gRPC: admission, validation, the audit trail, and errors on the wire."""
