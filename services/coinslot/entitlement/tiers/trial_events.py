"""Tells billing-ledger's reports of the catalog's trials, those from before an upgrade included."""

import sqlalchemy as sa

from coinslot.api.entitlement.v1.events_pb2 import TrialStarted
from coinslot.chassis.db.database import Database
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.rpc.wire import timestamp

_BATCH = 500
_TAKE = sa.text("""
    UPDATE tier_grants SET announced = true WHERE id IN (
        SELECT id FROM tier_grants WHERE source = 'trial' AND NOT announced
        LIMIT :batch FOR UPDATE SKIP LOCKED
    )
    RETURNING user_id, created_at, expires_at
""")


async def announce_trials(database: Database, outbox: Outbox) -> None:
    while True:
        async with database.transaction() as tx:
            events = [
                TrialStarted(
                    user_id=str(user_id), started_at=timestamp(start), ends_at=timestamp(end)
                )
                for user_id, start, end in await tx.execute(_TAKE, {"batch": _BATCH})
            ]
            await outbox.publish(tx, *events)
        if len(events) < _BATCH:
            return
