"""Tells the replica that holds a stream to look in the log. A wake-up may be lost."""

from collections.abc import Callable
from contextlib import suppress
from uuid import UUID

import nats.errors
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from coinslot.chassis.db.database import Transaction, after_commit
from coinslot.chassis.events.bus import Bus
from coinslot.chassis.work.background import Background

EVERYONE = "coinslot.streams.everyone"


def subject_of(user_id: UUID) -> str:
    return f"coinslot.streams.users.{user_id}"


class Wakeups:
    def __init__(self, bus: Bus, background: Background) -> None:
        self._bus = bus
        self._background = background
        self._everyone: Subscription | None = None
        self._users: dict[UUID, Subscription] = {}

    def wake_user(self, tx: Transaction, user_id: UUID, number: int) -> None:
        self._after_commit(tx, subject_of(user_id), b"%d" % number)

    def wake_everyone(self, tx: Transaction) -> None:
        self._after_commit(tx, EVERYONE, b"")

    async def listen(
        self,
        user_ids: set[UUID],
        on_event: Callable[[UUID, int], None],
        on_announcement: Callable[[], None],
    ) -> set[UUID]:
        """Listen for just these users, and return those who were not listened for until now."""

        async def personal(message: Msg) -> None:
            on_event(UUID(message.subject.rpartition(".")[2]), int(message.data))

        async def general(_: Msg) -> None:
            on_announcement()

        client = self._bus.client
        if not client.is_connected:
            return set()
        with self._bus.outages_as_unavailable():
            self._everyone = self._everyone or await client.subscribe(EVERYONE, cb=general)
            for user_id in self._users.keys() - user_ids:
                await self._users.pop(user_id).unsubscribe()
            added = user_ids - self._users.keys()
            for user_id in added:
                self._users[user_id] = await client.subscribe(subject_of(user_id), cb=personal)
            if added:
                await client.flush(timeout=2)
        return added

    def _after_commit(self, tx: Transaction, subject: str, payload: bytes) -> None:
        async def publish() -> None:
            if self._bus.client.is_connected:
                with suppress(nats.errors.Error):
                    await self._bus.client.publish(subject, payload)

        after_commit(tx, lambda: self._background.spawn("wake_streams", publish()))
