"""Receipts: a write's first reply is kept under its key, in the write's own transaction."""

import hashlib
from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import TypeVar
from uuid import UUID

import sqlalchemy as sa
from google.protobuf.message import Message
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.ledger.tables import receipts
from coinslot.chassis.database import Transaction
from coinslot.chassis.errors import Conflict

R = TypeVar("R", bound=Message)


class IdempotencyKeyReused(Conflict):
    code = "IDEMPOTENCY_KEY_REUSED"
    default_detail = "The idempotency key was already used for another request."


async def once(
    tx: Transaction,
    now: datetime,
    user_id: UUID,
    key: str,
    request: Message,
    reply_type: type[R],
    work: Callable[[], Awaitable[R]],
) -> R:
    """Do the work, or replay its reply. Work that fails leaves no receipt, and may be retried."""
    # A repeat that spells a unit or an id in another way is still the same request.
    for field, value in request.ListFields():
        if field.name == "unit" or field.name.endswith("_id"):
            setattr(request, field.name, value.strip().lower())
    content = request.DESCRIPTOR.full_name.encode() + request.SerializeToString(deterministic=True)
    digest = hashlib.sha256(content).digest()
    ours = (receipts.c.user_id == user_id) & (receipts.c.key == key)
    # A concurrent repeat waits on this insert until the first has committed or failed.
    claim = insert(receipts).values(user_id=user_id, key=key, request_digest=digest, created_at=now)
    if await tx.scalar(claim.on_conflict_do_nothing().returning(sa.true())):
        reply = await work()
        await tx.execute(receipts.update().where(ours).values(reply=reply.SerializeToString()))
        return reply
    receipt = (await tx.execute(receipts.select().where(ours))).one()
    if receipt.request_digest != digest:
        raise IdempotencyKeyReused
    return reply_type.FromString(receipt.reply)
