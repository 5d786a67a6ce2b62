"""Claims rows that are due, so that replicas share work and take over from one that dies.

A claim moves the row's due time forward by the length of the lease. The claimer then works with no
lock held, and ends by deleting the row or setting its next due time: that is its retry policy. If
the claimer dies instead, the lease runs out and the row is due again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import R, Shape, fetch_all


@dataclass(frozen=True)
class Lease:
    # The table's column that says when a row is next due.
    due_at: sa.Column[Any]
    length: timedelta
    # Which due rows go first. Left out, it is those that have been due longest.
    order_by: Sequence[sa.ColumnElement[Any]] = ()
    # Whether a row with no due time is due now, rather than never.
    unset_is_due: bool = False

    async def claim(
        self,
        tx: Transaction,
        shape: Shape[R],
        now: datetime,
        *conditions: sa.ColumnElement[bool],
        limit: int,
        values: Mapping[str, object] | None = None,
        returning: Sequence[sa.ColumnElement[Any]] = (),
    ) -> list[R]:
        """Lease up to `limit` due rows that meet the conditions. They come back in no set order.

        `values` are further columns to set, such as a count of attempts. `returning` replaces the
        table's columns as what each record is built from.
        """
        table = self.due_at.table
        [key] = table.primary_key
        is_due = self.due_at <= now
        if self.unset_is_due:
            is_due |= self.due_at.is_(None)
        # A CTE is evaluated once. A subquery could be run again, and so exceed the limit.
        due = (
            sa.select(key)
            .where(is_due, *conditions)
            .order_by(*self.order_by or [self.due_at])
            .limit(limit)
            .with_for_update(key_share=True, skip_locked=True)
            .cte("due")
        )
        claim = table.update().where(key == due.c[key.name])
        claim = claim.values({self.due_at.name: now + self.length, **(values or {})})
        return await fetch_all(tx, shape, claim.returning(*returning or table.c))
