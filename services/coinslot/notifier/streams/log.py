"""Each user's events, numbered from 1 without a gap."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.telemetry import tracing
from coinslot.notifier import recipients
from coinslot.notifier.streams.wakeups import Wakeups
from coinslot.notifier.tables import events

RETENTION = timedelta(days=3)
# The most events that a stream holds in memory, however slow its reader.
BATCH = 32
NOTIFICATION_CREATED = "notification.created"

_APPEND = sa.text("""
    WITH numbered AS (
        UPDATE recipients SET last_event = last_event + 1 WHERE user_id = :user_id
        RETURNING user_id, last_event
    )
    INSERT INTO events SELECT user_id, last_event, :type, :data, :now FROM numbered
    RETURNING number
""")
_START = sa.text("""
    UPDATE recipients SET last_announcement = coalesce(
        last_announcement, (SELECT max(position) FROM notifications WHERE user_id IS NULL), 0
    )
    WHERE user_id = :user_id
""")
_READ = """
    SELECT last_event, number, type, data FROM recipients
    LEFT JOIN LATERAL (
        SELECT * FROM events WHERE user_id = $1 AND number > $2 ORDER BY number LIMIT $3
    ) AS unread ON true
    WHERE recipients.user_id = $1 AND NOT deleted ORDER BY number
"""
_HEADS = "SELECT user_id, last_event FROM recipients WHERE user_id = ANY($1)"
# A user's row is read again once it is locked, so two replicas never both copy an announcement.
# A user whose row is locked is skipped, and gets it at the next sweep.
_COPY_ANNOUNCEMENTS = """
    WITH behind AS (
        SELECT user_id, last_event, last_announcement FROM recipients
        WHERE user_id = ANY($1) AND last_announcement < (
            SELECT max(position) FROM notifications WHERE user_id IS NULL AND expires_at > $2
        )
        FOR NO KEY UPDATE SKIP LOCKED
    ), owed AS (
        SELECT behind.user_id, position, content,
               last_event + row_number() OVER (PARTITION BY behind.user_id ORDER BY position) AS n
        FROM behind JOIN notifications ON notifications.user_id IS NULL
         AND position > last_announcement AND expires_at > $2
    ), copied AS (
        INSERT INTO events SELECT user_id, n, $3, content, $2 FROM owed
    )
    UPDATE recipients SET last_event = latest.n, last_announcement = latest.position
    FROM (SELECT user_id, max(n) AS n, max(position) AS position FROM owed GROUP BY 1) AS latest
    WHERE recipients.user_id = latest.user_id
"""


class Event(NamedTuple):
    number: int
    type: str
    data: str


@dataclass(frozen=True)
class EventLog:
    database: Database
    wakeups: Wakeups
    clock: Clock

    async def append(self, tx: Transaction, user_id: UUID, kind: str, data: str) -> None:
        """Add an event for a user whose row `tx` has locked."""
        values = {"user_id": user_id, "type": kind, "data": data, "now": self.clock.now()}
        with tracing.span(f"sse.{kind}", attributes={"user_id": str(user_id)}):
            number = (await tx.execute(_APPEND, values)).scalar_one()
        self.wakeups.wake_user(tx, user_id, number)

    async def start(self, user_id: UUID) -> int:
        """Bring a user's log up to date for a new stream, and return its last number."""
        async with self.database.transaction() as tx:
            await recipients.lock_caller(tx, user_id)
            await tx.execute(_START, {"user_id": user_id})
        return (await self.heads([user_id]))[user_id]

    async def heads(self, user_ids: Collection[UUID]) -> dict[UUID, int]:
        """Each user's last number, once they have the system-wide notifications that they lack.

        Those are copied only for users who are listening, so sending one to a million is one row.
        """
        now = self.clock.now()
        await self.database.fetch(_COPY_ANNOUNCEMENTS, user_ids, now, NOTIFICATION_CREATED)
        rows = await self.database.fetch(_HEADS, user_ids)
        return {row["user_id"]: row["last_event"] for row in rows}

    async def read(self, user_id: UUID, after: int) -> tuple[int, list[Event]]:
        """The user's last number, and the next events that are still kept."""
        rows = await self.database.fetch(_READ, user_id, after, BATCH)
        if not rows:
            raise recipients.AccountDeleted
        return rows[0]["last_event"], [Event(*row[1:]) for row in rows if row["number"]]

    async def forget_old(self) -> None:
        async with self.database.transaction() as tx:
            cutoff = self.clock.now() - RETENTION
            await tx.execute(events.delete().where(events.c.created_at < cutoff))
