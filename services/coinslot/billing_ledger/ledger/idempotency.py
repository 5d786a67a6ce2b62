"""Receipts: a write's first reply is kept under its key, in the write's own transaction."""

import hashlib
from collections.abc import Awaitable, Callable, Sequence
from datetime import datetime
from typing import NamedTuple, TypeVar
from uuid import UUID

import sqlalchemy as sa
from google.protobuf.message import Message
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.ledger.arrays import arrays, insert_arrays
from coinslot.billing_ledger.ledger.tables import receipts
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import KeyReused

R = TypeVar("R", bound=Message)

_KEEP_NEW = insert_arrays(receipts).on_conflict_do_nothing()


class Write(NamedTuple):
    user_id: UUID
    key: str
    request_digest: bytes

    @classmethod
    def of(cls, user_id: UUID, key: str, request: Message) -> "Write":
        # A repeat that spells a unit or an id in another way is still the same request.
        for field, value in request.ListFields():
            if field.name == "unit" or field.name.endswith("_id"):
                setattr(request, field.name, value.strip().lower())
        content = request.SerializeToString(deterministic=True)
        return cls(
            user_id, key, hashlib.sha256(request.DESCRIPTOR.full_name.encode() + content).digest()
        )


async def once(
    tx: Transaction,
    now: datetime,
    write: Write,
    reply_type: type[R],
    work: Callable[[], Awaitable[R]],
) -> R:
    """Do the work, or replay its reply. Work that fails leaves no receipt, and may be retried."""
    ours = (receipts.c.user_id == write.user_id) & (receipts.c.key == write.key)
    # A concurrent repeat waits on this insert until the first has committed or failed.
    claim = insert(receipts).values(**write._asdict(), created_at=now)
    if await tx.scalar(claim.on_conflict_do_nothing().returning(sa.true())):
        reply = await work()
        await tx.execute(receipts.update().where(ours).values(reply=reply.SerializeToString()))
        return reply
    receipt = (await tx.execute(receipts.select().where(ours))).one()
    if receipt.request_digest != write.request_digest:
        raise KeyReused
    return reply_type.FromString(receipt.reply)


async def keep_all(tx: Transaction, now: datetime, done: Sequence[tuple[Write, Message]]) -> None:
    """For writes that were done on the guess that none is a repeat. If one is, this fails."""
    names = (*Write._fields, "reply", "created_at")
    rows = [(*write, reply.SerializeToString(), now) for write, reply in done]
    if rows and (await tx.execute(_KEEP_NEW, arrays(names, rows))).rowcount < len(rows):
        raise KeyReused
