"""Who has had a free trial, and when. A subscription forgets its trial, and reports need it."""

from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.payments.tables import metadata
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.tables import Timestamp

# In place of a provider, for the catalog's own trial.
CATALOG = "catalog"

trials = sa.Table(
    "trials",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("provider", sa.Text, primary_key=True),
    sa.Column("started_at", Timestamp, primary_key=True),
    sa.Column("ends_at", Timestamp),
)


async def record(
    tx: Transaction, user_id: UUID, provider: str, started_at: datetime, ends_at: datetime
) -> None:
    """A later report of the same trial can move its end."""
    new = insert(trials).values((user_id, provider, started_at, ends_at))
    await tx.execute(new.on_conflict_do_update(trials.primary_key, set_={"ends_at": ends_at}))
