"""What users and administrators do with a conversation. A `caller` of None is an administrator."""

from dataclasses import dataclass
from datetime import UTC, timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa
from google.protobuf.struct_pb2 import Struct

from coinslot.api.entitlement.v1.entitlement_pb2 import GetEntitlementsRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.api.notifier.v1.support_pb2 import Conversation
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Conflict, Forbidden
from coinslot.notifier import recipients, text
from coinslot.notifier.mail.queue import MailQueue
from coinslot.notifier.notifications.store import NewNotification, NotificationStore
from coinslot.notifier.streams.log import EventLog
from coinslot.notifier.support import store
from coinslot.notifier.support.store import Author, Status
from coinslot.notifier.tables import conversations, messages
from coinslot.notifier.values import as_json

MAX_OPEN = 10
MAX_MESSAGES = 200
# The same words again, this soon, are a retry.
REPEAT_WINDOW = timedelta(minutes=1)


class SupportNotIncluded(Forbidden):
    code = "SUPPORT_NOT_INCLUDED"
    default_detail = "Your plan does not include support."


class TooManyConversations(Conflict):
    code = "TOO_MANY_CONVERSATIONS"
    default_detail = f"You have {MAX_OPEN} open conversations, which is the limit. Close one first."


class ConversationClosed(Conflict):
    code = "CONVERSATION_CLOSED"
    default_detail = "This conversation is closed."


class ConversationFull(Conflict):
    code = "CONVERSATION_FULL"
    default_detail = f"A conversation holds {MAX_MESSAGES} messages. Start another."


@dataclass(frozen=True)
class Conversations:
    database: Database
    entitlement: EntitlementServiceStub
    log: EventLog
    inbox: NotificationStore
    mail: MailQueue
    staff_address: str | None
    clock: Clock

    async def open(self, user_id: UUID, subject: str, body: str) -> Conversation:
        subject = text.filled(text.one_line(subject), "subject")
        body = text.filled(text.paragraphs(body), "body")
        held = await self.entitlement.GetEntitlements(GetEntitlementsRequest(user_id=str(user_id)))
        if not held.limits.support:
            raise SupportNotIncluded
        async with self.database.transaction() as tx:
            await recipients.lock_caller(tx, user_id)
            theirs = conversations.select().filter_by(user_id=user_id, status=Status.OPEN)
            already = (await tx.execute(theirs)).all()
            for row in already:
                if row.subject == subject:
                    same = await store.whole(tx, row.id)
                    if self._repeats(same, Author.USER, body):
                        return same
            if len(already) >= MAX_OPEN:
                raise TooManyConversations
            new_id, now = uuid4(), self.clock.now()
            await tx.execute(
                conversations.insert().values(
                    id=new_id,
                    user_id=user_id,
                    subject=subject,
                    status=Status.OPEN,
                    priority=held.priority,
                    last_author=Author.USER,
                    created_at=now,
                    updated_at=now,
                )
            )
            return await self._add(tx, new_id, Author.USER, body)

    async def get(self, conversation_id: UUID, caller: UUID | None) -> Conversation:
        async with self.database.transaction() as tx:
            await store.owner_of(tx, conversation_id, caller)
            return await store.whole(tx, conversation_id)

    async def page(
        self, page: Page, order: sa.ColumnElement[int], **filters: object
    ) -> tuple[list[Conversation], str]:
        async with self.database.transaction() as tx:
            return await store.page(tx, page, order, **filters)

    async def say(self, conversation_id: UUID, caller: UUID | None, body: str) -> Conversation:
        """The tier is not checked, so that a downgrade does not cut off a conversation."""
        body = text.filled(text.paragraphs(body), "body")
        author = Author.USER if caller else Author.ADMIN
        async with self.database.transaction() as tx:
            conversation = await _locked(tx, conversation_id, caller)
            if self._repeats(conversation, author, body):
                return conversation
            if conversation.status == Status.CLOSED:
                raise ConversationClosed
            if len(conversation.messages) >= MAX_MESSAGES:
                raise ConversationFull
            return await self._add(tx, conversation_id, author, body)

    async def set_status(
        self, conversation_id: UUID, caller: UUID | None, status: Status
    ) -> tuple[Conversation, Conversation]:
        """The conversation as it was, and as it is."""
        async with self.database.transaction() as tx:
            before = await _locked(tx, conversation_id, caller)
            if before.status != status:
                await store.change(tx, conversation_id, self.clock.now(), status=status)
                kind = "support.closed" if status is Status.CLOSED else "support.reopened"
                data = as_json({"conversation_id": before.id})
                await self.log.append(tx, UUID(before.user_id), kind, data)
            return before, await store.whole(tx, conversation_id)

    def _repeats(self, conversation: Conversation, author: Author, body: str) -> bool:
        last = conversation.messages[-1]
        recent = self.clock.now() < last.created_at.ToDatetime(UTC) + REPEAT_WINDOW
        return recent and (last.author, last.body) == (author, body)

    async def _add(
        self, tx: Transaction, conversation_id: UUID, author: Author, body: str
    ) -> Conversation:
        now = self.clock.now()
        message = {"conversation_id": conversation_id, "author": author, "body": body}
        await tx.execute(messages.insert().values(id=uuid4(), created_at=now, **message))
        await store.change(tx, conversation_id, now, last_author=author)
        conversation = await store.whole(tx, conversation_id)
        if author is Author.ADMIN:
            await self._tell_user(tx, conversation)
        elif self.staff_address:
            await self.mail.add(tx, _mail("support_request", conversation, self.staff_address))
        return conversation

    async def _tell_user(self, tx: Transaction, conversation: Conversation) -> None:
        user_id, reply = UUID(conversation.user_id), conversation.messages[-1]
        data = {"conversation_id": conversation.id, "message_id": reply.id}
        draft = NewNotification(
            "support.replied", f"Re: {conversation.subject}", reply.body, Struct()
        )
        draft.data.update(data)
        await self.log.append(tx, user_id, draft.type, as_json(data))
        await self.inbox.store(tx, user_id, draft)
        await self.mail.add(tx, _mail("support_reply", conversation))


async def _locked(tx: Transaction, conversation_id: UUID, caller: UUID | None) -> Conversation:
    await recipients.lock(tx, await store.owner_of(tx, conversation_id, caller))
    return await store.whole(tx, conversation_id)


def _mail(template: str, conversation: Conversation, to: str = "") -> MailRequested:
    request = MailRequested(user_id=conversation.user_id, to=to, template=template)
    request.values.update(
        {
            "conversation_id": conversation.id,
            "user_id": conversation.user_id,
            "subject": conversation.subject,
            "priority": conversation.priority,
            "body": conversation.messages[-1].body,
        }
    )
    return request
