"""Renders the Envoy configuration from the protos."""
