"""The numbers to alert on: each one's description, and its query."""

INVOICE_GAUGES = {
    "coinslot.resources.out_of_sync": (
        "Resources that session-proxy has refused, or not confirmed in time.",
        "SELECT count(*) FROM resources WHERE resend_at IS NOT NULL AND sync_error <> ''",
    ),
    "coinslot.invoices.open": (
        "Invoices that wait for payment.",
        "SELECT count(*) FROM invoices WHERE try_at IS NOT NULL",
    ),
}
