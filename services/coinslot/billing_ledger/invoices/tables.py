"""The tables of invoices, as queries see them. Their constraints are in the migrations."""

import sqlalchemy as sa

from coinslot.billing_ledger.resources.tables import metadata
from coinslot.chassis.db.tables import Timestamp

invoices = sa.Table(
    "invoices",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("period", sa.Integer),
    sa.Column("total_minor", sa.BigInteger),
    sa.Column("currency", sa.Text),
    sa.Column("opened_at", Timestamp),
    sa.Column("grace_ends_at", Timestamp),
    sa.Column("paid_at", Timestamp),
    sa.Column("voided_at", Timestamp),
    # The database derives it from the timestamps.
    sa.Column("status", sa.Text),
    sa.Column("method", sa.Text),
    sa.Column("pay_key", sa.Uuid),
    sa.Column("intent_id", sa.Text),
    sa.Column("card_error", sa.Text),
    sa.Column("tries", sa.Integer),
    # The next step of dunning. Null once it is paid or void.
    sa.Column("try_at", Timestamp),
)

items = sa.Table(
    "invoice_items",
    metadata,
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("kind", sa.Text),
    sa.Column("description", sa.Text),
    sa.Column("amount_minor", sa.BigInteger),
    sa.Column("currency", sa.Text),
    sa.Column("starts_at", Timestamp),
    sa.Column("ends_at", Timestamp),
    sa.Column("resource_id", sa.Uuid),
    sa.Column("activity", sa.BigInteger),
    sa.Column("payment", sa.BigInteger),
    # Null while it is outstanding.
    sa.Column("invoice_id", sa.Uuid),
)

payments = sa.Table(
    "invoice_payments",
    metadata,
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("invoice_id", sa.Uuid),
    sa.Column("method", sa.Text),
    sa.Column("reference", sa.Text),
    sa.Column("received_at", Timestamp),
)
