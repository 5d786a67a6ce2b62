"""Events that a consumer gave up on, kept for an operator to list and replay."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar
from uuid import UUID

import sqlalchemy as sa
from google.protobuf.message import DecodeError, Message
from nats.aio.msg import Msg
from sqlalchemy.dialects.postgresql import insert

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.tables import dead_letters, outbox
from coinslot.chassis.events.bus import EVENT_ID, subject_of

E = TypeVar("E", bound=Message)

_MAX_ERROR_LENGTH = 1000


@dataclass(frozen=True)
class DeadLetter:
    id: UUID
    consumer: str
    subject: str
    error: str
    failed_at: datetime


async def keep(
    tx: Transaction, consumer: str, event_id: str, message: Msg, error: Exception, now: datetime
) -> None:
    letter = insert(dead_letters).values(
        consumer=consumer,
        event_id=event_id,
        subject=message.subject,
        payload=message.data,
        headers=(message.headers or {}) | {EVENT_ID: event_id},
        error=f"{type(error).__name__}: {error}".replace("\0", "")[:_MAX_ERROR_LENGTH],
        failed_at=now,
    )
    await tx.execute(letter.on_conflict_do_nothing())


async def list_all(tx: Transaction) -> list[DeadLetter]:
    columns = dead_letters.c["id", "consumer", "subject", "error", "failed_at"]
    rows = await tx.execute(sa.select(*columns).order_by(dead_letters.c.failed_at))
    return [DeadLetter(*row) for row in rows]


async def replay(tx: Transaction, letter_id: UUID) -> bool:
    """Send it again under the same event id, which consumers that have handled it will skip."""
    taken = dead_letters.delete().where(dead_letters.c.id == letter_id)
    columns = dead_letters.c["subject", "payload", "headers"]
    letter = (await tx.execute(taken.returning(*columns))).mappings().first()
    if letter is not None:
        await tx.execute(outbox.insert().values(**letter))
    return letter is not None


async def erase(tx: Transaction, event_type: type[E], concerns: Callable[[E], bool]) -> None:
    """Drop the letters of a type that hold something of a deleted user."""
    of_type = dead_letters.select().where(dead_letters.c.subject == subject_of(event_type))
    theirs = []
    for letter in await tx.execute(of_type):
        with suppress(DecodeError):
            if concerns(event_type.FromString(letter.payload)):
                theirs.append(letter.id)
    if theirs:
        await tx.execute(dead_letters.delete().where(dead_letters.c.id.in_(theirs)))
