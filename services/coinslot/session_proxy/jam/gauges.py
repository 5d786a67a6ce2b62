"""The numbers to alert on: each one's description, and its query."""

GAUGES = {
    "coinslot.sessions.running": (
        "Sessions that hold a slot.",
        "SELECT count(*) FROM sessions WHERE holds_slot",
    ),
    "coinslot.sessions.queued": (
        "Sessions that wait for a slot.",
        "SELECT count(*) FROM sessions WHERE state = 'queued'",
    ),
    "coinslot.sessions.longest_wait_seconds": (
        "How long the longest-queued session has waited.",
        "SELECT extract(epoch FROM now() - min(created_at)) FROM sessions WHERE state = 'queued'",
    ),
    "coinslot.sessions.unbilled_seconds": (
        "The longest that a running or unsettled session has gone without reaching the ledger.",
        """
        SELECT extract(epoch FROM now() - min(coalesce(billed_at, active_at))) FROM sessions
        WHERE due_at IS NOT NULL AND NOT settled
        """,
    ),
}
