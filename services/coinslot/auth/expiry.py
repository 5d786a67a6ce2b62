"""Forgets rows that can no longer matter."""

from datetime import timedelta

from coinslot.auth.tables import attempts, redirect_flows, revocations, sign_ins
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database

# For a replica whose clock is behind.
_MARGIN = timedelta(minutes=5)


async def sweep(database: Database, clock: Clock) -> None:
    cutoff = clock.now() - _MARGIN
    for end in (
        sign_ins.c.expires_at,
        revocations.c.until,
        attempts.c.resets_at,
        redirect_flows.c.expires_at,
    ):
        async with database.transaction() as tx:
            await tx.execute(end.table.delete().where(end < cutoff))
