"""Webhooks to the operator's own server, by the Standard Webhooks specification."""
