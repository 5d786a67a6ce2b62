"""The users whom RevenueCat knows."""

import sqlalchemy as sa

from coinslot.billing_ledger.payments.tables import metadata
from coinslot.chassis.db.tables import Timestamp

customers = sa.Table(
    "revenuecat_customers",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    # The user's id as their app spells it. RevenueCat tells upper case from lower.
    sa.Column("app_user_id", sa.Text),
    sa.Column("read_at", Timestamp),
    # Reconciliation reads their record until then.
    sa.Column("watched_until", Timestamp),
)
