"""What is kept about Stripe's side."""

import sqlalchemy as sa

from coinslot.billing_ledger.payments.tables import metadata
from coinslot.chassis.db.tables import Timestamp

customers = sa.Table(
    "stripe_customers",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("user_id", sa.Uuid),
    # A customer that Stripe no longer has is kept, for the refunds that may still name it.
    sa.Column("current", sa.Boolean),
)

subscriptions = sa.Table(
    "stripe_subscriptions",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    # Of the last fetch that was applied, and of the last that showed the subscription at all.
    sa.Column("ticket", sa.BigInteger),
    sa.Column("seen_ticket", sa.BigInteger),
    sa.Column("fingerprint", sa.Text),
)

# A trigger on the ledger's charges adds to the rows that exist here.
usage = sa.Table(
    "stripe_usage",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("unit", sa.Text, primary_key=True),
    sa.Column("unreported_milli", sa.BigInteger),
)

meter_events = sa.Table(
    "stripe_meter_events",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("customer_id", sa.Text),
    sa.Column("unit", sa.Text),
    sa.Column("value", sa.BigInteger),
    sa.Column("used_at", Timestamp),
    sa.Column("sent", sa.Boolean),
    sa.Column("first_tried_at", Timestamp),
    sa.Column("due_at", Timestamp),
)
