"""A durable consumer of one kind of event, shared by a service's replicas."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Generic, TypeVar
from uuid import UUID
from weakref import WeakValueDictionary

import nats.errors
import sqlalchemy as sa
from google.protobuf.message import DecodeError, Message
from nats.aio.msg import Msg
from nats.js.api import ConsumerConfig
from opentelemetry.trace import SpanKind
from sqlalchemy.dialects.postgresql import insert

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.tables import handled_events
from coinslot.chassis.db.user_shares import current_user
from coinslot.chassis.errors import Transient
from coinslot.chassis.events import dead_letters
from coinslot.chassis.events.bus import EVENT_ID, PUBLISHED_AT, RETENTION, STREAM, Bus, subject_of
from coinslot.chassis.telemetry import tracing
from coinslot.chassis.work.background import backoff, logging_failure

log = logging.getLogger(__name__)

E = TypeVar("E", bound=Message)

MAX_ATTEMPTS = 6
_MAX_BACKOFF_SECONDS = 30
# How long an event waits for a replica that died with it. A live one keeps asking for more time.
_ACK_WAIT_SECONDS = 6
_HANDLER_TIMEOUT_SECONDS = 60
_BATCH = 8
# A handler that takes longer, as for a user whose row is locked, goes on beside the next batches.
_BATCH_SECONDS = 0.5
_MAX_RUNNING = 32
_FETCH_SECONDS = 5
# A consumer that NATS has lost looks just like a quiet one, so it is declared again this often.
_FETCHES_PER_SUBSCRIPTION = 3


@dataclass
class Delivery:
    consumer: str
    event_id: str
    now: datetime
    # When the event was written to its outbox. An event of an earlier release doesn't say.
    published_at: datetime | None = None
    recorded: bool = False

    async def is_first(self, tx: Transaction) -> bool:
        """Record the event as handled inside `tx`, which makes that transaction happen once.

        A handler that is idempotent by itself need not ask.
        """
        self.recorded = True
        record = insert(handled_events).values(
            consumer=self.consumer, event_id=self.event_id, handled_at=self.now
        )
        return (await tx.execute(record.on_conflict_do_nothing())).rowcount == 1


Handler = Callable[[E, Delivery], Awaitable[object]]


@dataclass
class Consumer(Generic[E]):
    name: str
    event_type: type[E]
    handler: Handler[E]
    database: Database
    bus: Bus
    clock: Clock
    first_retry_seconds: float
    in_order: bool = False
    _running: set[asyncio.Task[None]] = field(default_factory=set)
    _turns: WeakValueDictionary[UUID | None, asyncio.Lock] = field(
        default_factory=WeakValueDictionary
    )

    async def run(self) -> None:
        """Handle events until they have been quiet for a while."""
        try:
            await self._fetch_until_quiet()
        except BaseException:
            for task in self._running:
                task.cancel()
            await asyncio.gather(*self._running, return_exceptions=True)
            raise

    async def _fetch_until_quiet(self) -> None:
        batch = 1 if self.in_order else _BATCH
        with self.bus.outages_as_unavailable():
            jetstream = await self.bus.jetstream()
            subscription = await jetstream.pull_subscribe(
                subject_of(self.event_type),
                durable=self.name,
                stream=STREAM,
                config=ConsumerConfig(ack_wait=_ACK_WAIT_SECONDS),
            )
            try:
                for _ in range(_FETCHES_PER_SUBSCRIPTION):
                    with contextlib.suppress(TimeoutError):
                        while True:
                            messages = await subscription.fetch(batch, timeout=_FETCH_SECONDS)
                            await self._receive_all(messages)
            finally:
                await subscription.unsubscribe()

    async def _receive_all(self, messages: list[Msg]) -> None:
        tasks = [asyncio.create_task(self._receive(message)) for message in messages]
        for task in tasks:
            self._running.add(task)
            task.add_done_callback(self._running.discard)
        if tasks:
            await asyncio.wait(tasks, timeout=_BATCH_SECONDS)
        while len(self._running) >= _MAX_RUNNING:
            await asyncio.wait(self._running, return_when=asyncio.FIRST_COMPLETED)

    async def _receive(self, message: Msg) -> None:
        headers = message.headers or {}
        event_id = headers.get(EVENT_ID) or f"stream-{message.metadata.sequence.stream}"
        stamp = headers.get(PUBLISHED_AT)
        published_at = datetime.fromisoformat(stamp) if stamp else None
        delivery = Delivery(self.name, event_id, self.clock.now(), published_at)
        name = f"consume.{self.event_type.DESCRIPTOR.name}"
        with logging_failure(self.name), tracing.span(name, SpanKind.CONSUMER, parent=headers):
            try:
                event = self.event_type.FromString(message.data)
                current_user.set(user_id := _user_of(event))
                async with _in_progress(message), self._turn_of(user_id):
                    await self._handle(event, delivery)
            except Exception as error:
                attempt = message.metadata.num_delivered
                # An outage is not the event's fault, however long it lasts.
                poison = isinstance(error, DecodeError) or (
                    attempt >= MAX_ATTEMPTS and not isinstance(error, Transient)
                )
                if not poison:
                    delay = backoff(attempt, self.first_retry_seconds, _MAX_BACKOFF_SECONDS)
                    await message.nak(delay)
                    raise
                log.exception("dead letter", extra={"consumer": self.name, "event_id": event_id})
                async with self.database.transaction() as tx:
                    await dead_letters.keep(tx, self.name, event_id, message, error, delivery.now)
            await message.ack()

    def _turn_of(self, user_id: UUID | None) -> contextlib.AbstractAsyncContextManager[None]:
        """In order, a slow event may be overtaken by another user's, and not by its own user's."""
        if not self.in_order:
            return contextlib.nullcontext()
        return self._turns.setdefault(user_id, asyncio.Lock())

    async def _handle(self, event: E, delivery: Delivery) -> None:
        seen = "SELECT FROM handled_events WHERE consumer = $1 AND event_id = $2"
        if await self.database.fetch(seen, self.name, delivery.event_id):
            return
        async with asyncio.timeout(_HANDLER_TIMEOUT_SECONDS):
            await self.handler(event, delivery)
        if not delivery.recorded:
            async with self.database.transaction() as tx:
                await delivery.is_first(tx)


def _user_of(event: Message) -> UUID | None:
    try:
        return UUID(getattr(event, "user_id", ""))
    except ValueError:
        return None


@contextlib.asynccontextmanager
async def _in_progress(message: Msg) -> AsyncIterator[None]:
    """Keep a message from being delivered again, and hand it back at once if the service stops."""

    async def ask_for_time() -> None:
        with contextlib.suppress(nats.errors.Error):
            while True:
                await asyncio.sleep(_ACK_WAIT_SECONDS / 3)
                await message.in_progress()

    asking = asyncio.create_task(ask_for_time())
    try:
        yield
    except asyncio.CancelledError:
        with contextlib.suppress(nats.errors.Error):
            await message.nak()
        raise
    finally:
        asking.cancel()


async def forget_old_events(database: Database, clock: Clock) -> None:
    """An event that the stream no longer has can't be delivered again."""
    async with database.transaction() as tx:
        cutoff = clock.now() - 2 * RETENTION
        await tx.execute(sa.delete(handled_events).where(handled_events.c.handled_at < cutoff))
