"""The numbers to alert on: each one's description, and its query."""

PAYMENT_GAUGES = {
    "coinslot.payments.parked": (
        "Inbox entries that wait for an operator.",
        "SELECT count(*) FROM inbox WHERE status = 'parked'",
    ),
    "coinslot.payments.oldest_failing_seconds": (
        "The age of the oldest inbox entry that is being retried.",
        """
        SELECT extract(epoch FROM now() - min(received_at)) FROM inbox
        WHERE status = 'pending' AND failures > 0
        """,
    ),
    "coinslot.payments.play_unacknowledged_seconds": (
        "The age of the oldest Google Play purchase that is paid and not yet acknowledged.",
        "SELECT extract(epoch FROM now() - min(unacknowledged_since)) FROM play_tokens",
    ),
    "coinslot.payments.reconciled_at": (
        "When a reconciliation last ran to its end, in Unix time.",
        "SELECT extract(epoch FROM max(finished_at)) FROM reconciliations",
    ),
    "coinslot.ledger.faults": (
        "What the last reconciliation found wrong in the ledger, repaired or not.",
        "SELECT (SELECT ledger_faults FROM reconciliations ORDER BY position DESC LIMIT 1)",
    ),
    "coinslot.payments.problems": (
        "What the last reconciliation left for an operator.",
        "SELECT (SELECT problem_count FROM reconciliations ORDER BY position DESC LIMIT 1)",
    ),
}
