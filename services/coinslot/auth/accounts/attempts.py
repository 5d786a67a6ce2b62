"""Counts attempts in fixed windows, for the limits that all replicas share."""

from datetime import datetime, timedelta

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.auth.tables import attempts
from coinslot.chassis.db.database import Transaction


async def count_attempt(
    tx: Transaction, now: datetime, window: timedelta, subject: str, network: str = ""
) -> int:
    """Add an attempt, and return how many its window has. The first attempt opens a window."""
    lapsed = attempts.c.resets_at <= now
    count = (
        insert(attempts)
        .values(subject=subject, network=network, made=1, resets_at=now + window)
        .on_conflict_do_update(
            index_elements=["subject", "network"],
            set_={
                "made": sa.case((lapsed, 1), else_=attempts.c.made + 1),
                "resets_at": sa.case((lapsed, now + window), else_=attempts.c.resets_at),
            },
        )
    )
    return int((await tx.execute(count.returning(attempts.c.made))).scalar_one())
