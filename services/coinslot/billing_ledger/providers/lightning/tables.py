"""Each bolt11 payment request that was handed out."""

import sqlalchemy as sa

from coinslot.billing_ledger.resources.tables import metadata
from coinslot.chassis.db.tables import Timestamp

requests = sa.Table(
    "lightning_requests",
    metadata,
    sa.Column("hash", sa.Text),
    sa.Column("invoice_id", sa.Uuid),
    sa.Column("bolt11", sa.Text),
    sa.Column("satoshis", sa.BigInteger),
    # The price of one bitcoin that it was made at.
    sa.Column("rate", sa.Numeric),
    sa.Column("expires_at", Timestamp),
    # Until it is paid, or can no longer be.
    sa.Column("watched", sa.Boolean),
)
