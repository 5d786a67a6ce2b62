"""Stores notifications, lists them, and keeps track of who has read which."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa
from google.protobuf import json_format
from google.protobuf.struct_pb2 import Struct
from sqlalchemy.dialects.postgresql import insert

from coinslot.api.notifier.v1.notifications_pb2 import Notification
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import Columns
from coinslot.chassis.errors import Invalid, NotFound
from coinslot.chassis.rpc.wire import timestamp
from coinslot.notifier import recipients
from coinslot.notifier.streams.log import NOTIFICATION_CREATED, EventLog
from coinslot.notifier.streams.wakeups import Wakeups
from coinslot.notifier.tables import notification_reads as reads
from coinslot.notifier.tables import notifications
from coinslot.notifier.values import as_json, plain

LIFETIME = timedelta(days=90)


class NoSuchNotification(NotFound):
    default_detail = "There is no such notification."


@dataclass(frozen=True)
class NewNotification:
    type: str
    title: str
    body: str
    data: Struct = field(default_factory=Struct)
    expires_at: datetime | None = None


@dataclass(frozen=True)
class NotificationStore:
    database: Database
    log: EventLog
    wakeups: Wakeups
    clock: Clock

    async def store(
        self, tx: Transaction, user_id: UUID | None, draft: NewNotification
    ) -> Notification:
        """Notify a user whose row `tx` has locked or, with None, everyone."""
        now, new_id = self.clock.now(), uuid4()
        expires_at = draft.expires_at or now + LIFETIME
        if expires_at <= now:
            raise Invalid("expires_at must be in the future.", field="expires_at")
        notification = Notification(
            id=str(new_id),
            type=draft.type,
            title=draft.title,
            body=draft.body,
            data=draft.data,
            system_wide=user_id is None,
            created_at=timestamp(now),
            expires_at=timestamp(expires_at),
        )
        content = as_json(plain(notification))
        if user_id:
            await self.log.append(tx, user_id, NOTIFICATION_CREATED, content)
        else:
            # So that positions commit in order, and a stream that has passed one has missed none.
            await advisory_lock(tx, "announcements")
            self.wakeups.wake_everyone(tx)
        row = {"id": new_id, "user_id": user_id, "content": content, "expires_at": expires_at}
        await tx.execute(notifications.insert(), row)
        return notification

    async def send(self, user_id: UUID | None, draft: NewNotification) -> Notification:
        async with self.database.transaction() as tx:
            if user_id and not (
                await recipients.known(tx, user_id) and await recipients.lock(tx, user_id)
            ):
                raise NotFound("There is no such user.")
            return await self.store(tx, user_id, draft)

    async def withdraw(self, notification_id: UUID) -> Notification:
        gone = notifications.delete().filter_by(id=notification_id)
        async with self.database.transaction() as tx:
            content = await tx.scalar(gone.returning(notifications.c.content))
        if content is None:
            raise NoSuchNotification
        return _parsed(content, read=False)

    async def page(
        self, user_id: UUID | None, page: Page, *, unread_only: bool = False
    ) -> tuple[list[Notification], str]:
        read = _read_by(user_id)
        query = sa.select(notifications.c.content, read.label("read"))
        query = query.where(self._visible_to(user_id), ~read if unread_only else sa.true())
        async with self.database.transaction() as tx:
            return await page.fetch(tx, _listed, query, notifications.c.position)

    async def unread_count(self, user_id: UUID) -> int:
        async with self.database.transaction() as tx:
            return await self._unread_count(tx, user_id)

    async def mark_read(self, user_id: UUID, only: UUID | None = None) -> int:
        """Mark one or all, tell the user's other devices, and return the unread count."""
        chosen = sa.select(sa.literal(user_id), notifications.c.id).where(self._visible_to(user_id))
        # The lock waits for a notification that is being withdrawn, which is then left out.
        chosen = chosen.with_for_update(read=True, key_share=True)
        async with self.database.transaction() as tx:
            await recipients.lock_caller(tx, user_id)
            if only:
                chosen = chosen.where(notifications.c.id == only)
                if not (await tx.execute(chosen)).first():
                    raise NoSuchNotification
            marked = await tx.execute(
                insert(reads).from_select(list(reads.c), chosen).on_conflict_do_nothing()
            )
            count = await self._unread_count(tx, user_id)
            if marked.rowcount:
                data = as_json({"unread_count": count})
                await self.log.append(tx, user_id, "notification.read", data)
        return count

    async def forget_expired(self) -> None:
        async with self.database.transaction() as tx:
            expired = notifications.c.expires_at <= self.clock.now()
            await tx.execute(notifications.delete().where(expired))

    async def _unread_count(self, tx: Transaction, user_id: UUID) -> int:
        unread = sa.select(sa.func.count()).where(self._visible_to(user_id), ~_read_by(user_id))
        return (await tx.execute(unread)).scalar_one()

    def _visible_to(self, user_id: UUID | None) -> sa.ColumnElement[bool]:
        owner = notifications.c.user_id
        return (owner.is_(None) | (owner == user_id)) & (
            notifications.c.expires_at > self.clock.now()
        )


def _read_by(user_id: UUID | None) -> sa.Exists:
    return sa.exists().where(
        reads.c.user_id == user_id, reads.c.notification_id == notifications.c.id
    )


def _listed(row: Columns) -> Notification:
    return _parsed(row["content"], read=row["read"])


def _parsed(content: str, *, read: bool) -> Notification:
    notification = json_format.Parse(content, Notification(), ignore_unknown_fields=True)
    notification.read = read
    return notification
