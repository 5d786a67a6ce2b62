"""What the alert on webhooks watches: each gauge's description and query."""

WEBHOOK_GAUGES = {
    "coinslot.webhooks.oldest_pending_seconds": (
        "The age of the oldest webhook that its endpoint has not accepted yet.",
        "SELECT extract(epoch FROM now() - min(queued_at)) FROM webhook_deliveries"
        " WHERE due_at IS NOT NULL",
    ),
    "coinslot.webhooks.failed": (
        "Webhooks that were given up on, and not replayed.",
        # By endpoint, so that the index answers it.
        "SELECT sum((SELECT count(*) FROM webhook_deliveries"
        " WHERE endpoint_id = e.id AND status = 'failed')) FROM webhook_endpoints e",
    ),
}
