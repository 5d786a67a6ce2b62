"""Who has agreed that Apple may be told how much of a purchase they used."""

import sqlalchemy as sa

from coinslot.billing_ledger.payments.tables import metadata
from coinslot.chassis.db.tables import Timestamp

consents = sa.Table(
    "apple_consumption_consents",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("given_at", Timestamp),
)
