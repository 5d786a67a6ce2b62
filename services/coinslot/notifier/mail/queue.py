"""Mail waits in PostgreSQL until a server takes it, and is erased then."""

import asyncio
import logging
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, after_commit
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.events.consumer import Delivery
from coinslot.chassis.telemetry import metrics, tracing
from coinslot.chassis.work.background import backoff, logging_failure
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.notifier import recipients, tables
from coinslot.notifier.mail.rendering import MailRenderer, NotAnAddress, mailbox
from coinslot.notifier.mail.transports import TIMEOUT_SECONDS, Envelope, MailRefused, Transport
from coinslot.notifier.tables import mail

log = logging.getLogger(__name__)


FIRST_RETRY = timedelta(seconds=5)
LONGEST_RETRY = timedelta(minutes=15)
GIVE_UP_AFTER = timedelta(hours=24)
# The event that brings a user's address may come after the one that asks to mail them.
WAIT_FOR_ADDRESS = timedelta(minutes=10)

_LEASE = Lease(
    mail.c.due_at,
    timedelta(seconds=2 * TIMEOUT_SECONDS),
    # A first attempt goes first: someone may be waiting for it behind a day's backlog.
    order_by=[mail.c.attempts > 0, mail.c.due_at],
)
_APPLE_RELAYS = ("@privaterelay.appleid.com", "@private.icloud.com")
_AT_ONCE = 4
_POLL_SECONDS = 2

_attempts = metrics.counter("coinslot.mail.attempts", "Attempts to send a mail, by outcome.")


@dataclass(frozen=True)
class _QueuedMail:
    id: UUID
    position: int
    request: bytes
    attempts: int
    created_at: datetime
    to: str | None
    # Whether Apple still forwards mail from the user's relay address. None if we have no such user.
    forwarding: bool | None


class MailQueue:
    def __init__(
        self, database: Database, renderer: MailRenderer, transport: Transport, clock: Clock
    ) -> None:
        self._database = database
        self._renderer = renderer
        self._transport = transport
        self._clock = clock
        self._wakeup = Wakeup(clock)

    async def requested(self, request: MailRequested, delivery: Delivery) -> None:
        async with self._database.transaction() as tx:
            if await delivery.is_first(tx) and (
                not request.user_id or await recipients.lock(tx, UUID(request.user_id))
            ):
                # A missing template or value fails here, as a dead letter that can be replayed.
                self._renderer.render(request)
                await self.add(tx, request)

    async def add(self, tx: Transaction, request: MailRequested) -> None:
        now = self._clock.now()
        row = {
            "id": uuid4(),
            "user_id": UUID(request.user_id) if request.user_id else None,
            "address": request.to.strip() or None,
            "request": request.SerializeToString(),
        }
        await tx.execute(mail.insert().values(**row, created_at=now, due_at=now))
        after_commit(tx, self._wakeup.wake)

    async def send_due(self) -> None:
        """Send one batch, or wait for one. It is leased, so no lock is held while sending."""
        if rows := await self._claim():
            await asyncio.gather(*map(self._attempt, rows))
        else:
            await self._wakeup.wait(_POLL_SECONDS)

    async def _claim(self) -> list[_QueuedMail]:
        now, people = self._clock.now(), tables.recipients
        theirs = sa.select().where(people.c.user_id == mail.c.user_id).correlate(mail)
        to = sa.func.coalesce(mail.c.address, theirs.add_columns(people.c.email).scalar_subquery())
        forwarding = theirs.add_columns(people.c.forwarding).scalar_subquery().label("forwarding")
        async with self._database.transaction() as tx:
            return await _LEASE.claim(
                tx,
                _QueuedMail,
                now,
                limit=_AT_ONCE,
                values={"attempts": mail.c.attempts + 1},
                returning=[*mail.c, to.label("to"), forwarding],
            )

    async def _attempt(self, row: _QueuedMail) -> None:
        request = MailRequested.FromString(row.request)
        outcome = "failed"
        with logging_failure("mail"), tracing.span("mail.send"):
            outcome = await self._send(row, request)
        now = self._clock.now()
        patience = {"failed": GIVE_UP_AFTER, "no_address": WAIT_FOR_ADDRESS}.get(outcome)
        again = patience is not None and now < row.created_at + patience
        if outcome == "failed" and not again:
            outcome = "abandoned"
            log.error("mail abandoned", extra={"mail_id": row.id, "template": request.template})
        _attempts.add(1, {"outcome": outcome})
        delay = backoff(row.attempts, FIRST_RETRY, LONGEST_RETRY)
        async with self._database.transaction() as tx:
            settled = mail.update().values(due_at=now + delay) if again else mail.delete()
            await tx.execute(settled.where(mail.c.id == row.id))

    async def _send(self, row: _QueuedMail, request: MailRequested) -> str:
        if not row.to:
            return "no_address"
        if row.forwarding is False and row.to.lower().endswith(_APPLE_RELAYS):
            # It would bounce, and bounces count against the sender.
            return "refused"
        renderer, transport = self._renderer, self._transport
        try:
            to, rendered = mailbox(row.to), renderer.render(request)
            content = renderer.message(rendered, to, row.id, row.created_at, transport.policy)
            template = request.template.replace("/", "-")
            name = f"{row.created_at:%Y%m%dT%H%M%S}-{row.position:06}-{template}"
            await transport.deliver(Envelope(name, renderer.sender, to, content))
        except (MailRefused, NotAnAddress) as error:
            facts = {"mail_id": row.id, "template": request.template, "cause": str(error)}
            log.warning("mail refused", extra=facts)
            return "refused"
        return "sent"
