"""Turns other services' events into what a user's app hears."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.api.session.v1.events_pb2 import CreditRunningLow, SessionClosed, SessionPromoted
from coinslot.api.session.v1.sessions_pb2 import CloseReason
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Invalid
from coinslot.chassis.events.consumer import Delivery
from coinslot.notifier import recipients
from coinslot.notifier.notifications.store import NewNotification, NotificationStore
from coinslot.notifier.streams.feed import OWN_PREFIX
from coinslot.notifier.streams.log import EventLog
from coinslot.notifier.values import as_json, plain

MAX_NOTICE_BYTES = 64 * 1024

_TYPE = re.compile(r"[\w.-]{1,100}", re.ASCII)


@dataclass(frozen=True)
class Notices:
    database: Database
    log: EventLog
    inbox: NotificationStore

    async def issued(self, event: NoticeIssued, delivery: Delivery) -> None:
        if not _TYPE.fullmatch(event.type) or event.type.startswith(OWN_PREFIX):
            raise Invalid("type must be a dotted name, and not one of the stream's own.")
        if event.ByteSize() > MAX_NOTICE_BYTES:
            raise Invalid(f"A notice may have {MAX_NOTICE_BYTES} bytes.")
        data = plain(event.data)
        draft = (
            NewNotification(event.type, event.title, event.body, event.data)
            if event.title
            else None
        )
        await self._tell(event.user_id, event.type, data, delivery, draft)

    async def credit_low(self, event: CreditRunningLow, delivery: Delivery) -> None:
        data = {
            "session_id": event.session_id,
            "warning": event.warning,
            "credits_remaining": event.available_milli / 1000,
        }
        await self._tell(event.user_id, "session.credit_low", data, delivery)

    async def session_closed(self, event: SessionClosed, delivery: Delivery) -> None:
        data = {
            "session_id": event.session_id,
            "close_reason": CloseReason.Name(event.reason).removeprefix("CLOSE_REASON_").lower(),
            "charged_seconds": event.charged_milli / 1000,
        }
        await self._tell(event.user_id, "session.closed", data, delivery)

    async def session_promoted(self, event: SessionPromoted, delivery: Delivery) -> None:
        data = {"session_id": event.session_id}
        await self._tell(event.user_id, "session.promoted", data, delivery)

    async def _tell(
        self,
        user: str,
        kind: str,
        data: Mapping[str, object],
        delivery: Delivery,
        draft: NewNotification | None = None,
    ) -> None:
        user_id = UUID(user)
        async with self.database.transaction() as tx:
            if await delivery.is_first(tx) and await recipients.lock(tx, user_id):
                await self.log.append(tx, user_id, kind, as_json(data))
                if draft:
                    await self.inbox.store(tx, user_id, draft)
