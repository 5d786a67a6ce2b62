"""What a user's export holds of this service. A new table about users gets a line here."""

from coinslot.billing_ledger.invoices import tables as invoices
from coinslot.billing_ledger.ledger import tables as ledger
from coinslot.billing_ledger.payments import tables as payments
from coinslot.billing_ledger.payments.sales import tables as sales
from coinslot.billing_ledger.payments.trials import trials
from coinslot.billing_ledger.providers.app_store import tables as app_store
from coinslot.billing_ledger.providers.play import store as play
from coinslot.billing_ledger.providers.revenuecat import tables as revenuecat
from coinslot.billing_ledger.providers.stripe import tables as stripe
from coinslot.billing_ledger.resources import tables as resources
from coinslot.chassis.db.user_data import Section

SECTIONS = {
    "balances": Section(ledger.accounts, "unit available_milli held_milli debt_milli"),
    "grants": Section(
        ledger.grants, "id unit kind amount_milli free_milli expires_at period reason reference"
    ),
    "charges": Section(
        ledger.charges, "id unit kind reason reference charged_milli refunded_milli owed_milli"
    ),
    "journal": Section(
        ledger.journal,
        "id created_at unit kind source target amount_milli grant_id charge_id reason reference",
    ),
    "purchases": Section(
        payments.purchases,
        "id provider key product quantity status amount_milli currency sandbox purchased_at"
        " reversed_part reversed_whole",
    ),
    "paid_tiers": Section(
        payments.paid_tiers,
        "provider key subscription product tier standing renewed_at period_end"
        " cancel_at_period_end paid_through next_product",
    ),
    "trials": Section(trials, "provider started_at ends_at"),
    "sandbox_credit": Section(payments.sandbox_credit, "provider key credits"),
    "payment_reports": Section(payments.inbox, "kind type status received_at"),
    "stripe_customers": Section(stripe.customers, "id current"),
    "stripe_usage": Section(stripe.usage, "unit unreported_milli"),
    "apple_transactions": Section(sales.APPLE.transactions, "key original_id facts"),
    "apple_consumption_consent": Section(app_store.consents, "given_at"),
    "revenuecat_customer": Section(revenuecat.customers, "app_user_id read_at"),
    "revenuecat_transactions": Section(sales.REVENUECAT.transactions, "key original_id facts"),
    "google_purchases": Section(play.tokens, "key facts"),
    "invoice_customer": Section(resources.customers, "status currency anchored_at churned_at"),
    "reserved_slots": Section(
        resources.resources, "id plan label price_minor currency status created_at"
    ),
    "reserved_slot_changes": Section(
        resources.activities, "resource_id kind plan status rate_minor occurred_at"
    ),
    "invoices": Section(
        invoices.invoices, "id total_minor currency status method opened_at paid_at voided_at"
    ),
    "invoice_items": Section(
        invoices.items, "invoice_id kind description amount_minor currency starts_at ends_at"
    ),
    "invoice_payments": Section(
        invoices.payments,
        "invoice_id method reference received_at",
        owner=invoices.invoices.c.user_id,
        via="invoice_id",
    ),
}
