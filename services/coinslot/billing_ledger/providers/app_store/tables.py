"""What Apple has said of each transaction and subscription, and whose each transaction is."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from coinslot.billing_ledger.payments.tables import metadata

transactions = sa.Table(
    "apple_transactions",
    metadata,
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("original_id", sa.Text),
    sa.Column("user_id", sa.Uuid),
    sa.Column("facts", JSONB),
)

renewals = sa.Table(
    "apple_renewals",
    metadata,
    sa.Column("original_id", sa.Text, primary_key=True),
    sa.Column("facts", JSONB),
)
