"""Receipts: a write's first reply is kept under its key, in the write's own transaction."""

import hashlib
from collections.abc import Awaitable, Callable, Sequence
from datetime import datetime
from typing import Any, NamedTuple, TypeVar
from uuid import UUID

import sqlalchemy as sa
from google.protobuf.message import Message
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.ledger.arrays import arrays, for_each_key, insert_arrays
from coinslot.billing_ledger.ledger.tables import receipts
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import KeyReused

R = TypeVar("R", bound=Message)

_KEY = ("user_id", "key")
_READ = for_each_key(sa.select(*receipts.c[*_KEY, "request_digest", "reply"]), *receipts.c[_KEY])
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


def caller_key(request: Any) -> str:
    """The prefix keeps a caller's keys apart from those that are made of a hold's id."""
    return f"key:{request.idempotency_key}"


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


class Receipts:
    """The receipts of a batch of writes: read in one statement, and saved in another."""

    def __init__(self) -> None:
        # A request's digest and its reply, by user and key.
        self._known: dict[tuple[UUID, str], tuple[bytes, bytes]] = {}
        self._new: list[tuple[UUID, str]] = []

    async def read(self, tx: Transaction, keys: Sequence[tuple[UUID, str]]) -> None:
        if keys:
            for user_id, key, digest, reply in await tx.execute(_READ, arrays(_KEY, keys)):
                self._known[user_id, key] = digest, reply

    def has(self, user_id: UUID, key: str) -> bool:
        return (user_id, key) in self._known

    def replay(self, write: Write, reply_type: type[R]) -> R | None:
        if not self.has(write.user_id, write.key):
            return None
        digest, reply = self._known[write.user_id, write.key]
        if digest != write.request_digest:
            raise KeyReused
        return reply_type.FromString(reply)

    def keep(self, write: Write, reply: R) -> R:
        self._known[write.user_id, write.key] = write.request_digest, reply.SerializeToString()
        self._new.append((write.user_id, write.key))
        return reply

    async def save(self, tx: Transaction, now: datetime) -> None:
        """This fails if a write to another account has taken one of the keys since `read`."""
        names = (*Write._fields, "reply", "created_at")
        rows = [(*key, *self._known[key], now) for key in self._new]
        if rows and (await tx.execute(_KEEP_NEW, arrays(names, rows))).rowcount < len(rows):
            raise KeyReused
