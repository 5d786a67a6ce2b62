"""Support conversations in PostgreSQL."""

from datetime import datetime
from enum import StrEnum
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.notifier.v1.support_pb2 import Conversation, SupportMessage
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import Columns, fetch_first
from coinslot.chassis.errors import NotFound
from coinslot.chassis.rpc.wire import timestamp
from coinslot.notifier.tables import conversations, messages

# Orders for a list, as the one descending integer that a cursor holds.
NEWEST_FIRST = conversations.c.position
MOST_PRESSING_FIRST = (
    sa.cast(conversations.c.priority + 1, sa.BigInteger) * 2**48 - conversations.c.position
)


class Status(StrEnum):
    OPEN = "open"
    CLOSED = "closed"


class Author(StrEnum):
    USER = "user"
    ADMIN = "admin"


class NoSuchConversation(NotFound):
    default_detail = "There is no such conversation."


async def owner_of(tx: Transaction, conversation_id: UUID, caller: UUID | None) -> UUID:
    """A `caller` of None is an administrator, who may see anyone's."""
    query = sa.select(conversations.c.user_id).filter_by(id=conversation_id)
    owner: UUID | None = await tx.scalar(query)
    if owner is None or caller not in (None, owner):
        raise NoSuchConversation
    return owner


async def whole(tx: Transaction, conversation_id: UUID) -> Conversation:
    found = conversations.select().filter_by(id=conversation_id)
    conversation = await fetch_first(tx, _described, found)
    if conversation is None:
        raise NoSuchConversation
    turns = messages.select().filter_by(conversation_id=conversation_id)
    conversation.messages.extend(
        SupportMessage(
            id=str(turn.id),
            author=turn.author,
            body=turn.body,
            created_at=timestamp(turn.created_at),
        )
        for turn in await tx.execute(turns.order_by(messages.c.position))
    )
    return conversation


async def page(
    tx: Transaction, wanted: Page, order: sa.ColumnElement[int], **filters: object
) -> tuple[list[Conversation], str]:
    given = {column: value for column, value in filters.items() if value}
    return await wanted.fetch(tx, _described, conversations.select().filter_by(**given), order)


async def change(tx: Transaction, conversation_id: UUID, now: datetime, **values: object) -> None:
    changed = conversations.update().filter_by(id=conversation_id)
    await tx.execute(changed.values(updated_at=now, **values))


def _described(row: Columns) -> Conversation:
    return Conversation(
        id=str(row["id"]),
        user_id=str(row["user_id"]),
        subject=row["subject"],
        status=row["status"],
        priority=row["priority"],
        last_author=row["last_author"],
        created_at=timestamp(row["created_at"]),
        updated_at=timestamp(row["updated_at"]),
    )
