"""SupportService and SupportAdminService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.notifier.v1 import support_pb2 as pb
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.notifier.support.conversations import Conversations
from coinslot.notifier.support.store import MOST_PRESSING_FIRST, NEWEST_FIRST, Author, Status


@dataclass(frozen=True)
class SupportRpc:
    conversations: Conversations

    async def open_conversation(
        self, request: pb.OpenConversationRequest, call: Call
    ) -> pb.OpenConversationResponse:
        conversation = await self.conversations.open(call.user_id, request.subject, request.body)
        return pb.OpenConversationResponse(conversation=conversation)

    async def list_conversations(
        self, request: pb.ListConversationsRequest, call: Call
    ) -> pb.ListConversationsResponse:
        found, cursor = await self.conversations.page(
            Page.of(request.cursor, request.limit),
            NEWEST_FIRST,
            user_id=call.user_id,
            status=_status(request.status),
        )
        return pb.ListConversationsResponse(conversations=found, next_cursor=cursor)

    async def get_conversation(
        self, request: pb.GetConversationRequest, call: Call
    ) -> pb.GetConversationResponse:
        conversation = await self.conversations.get(UUID(request.id), call.user_id)
        return pb.GetConversationResponse(conversation=conversation)

    async def add_message(self, request: pb.AddMessageRequest, call: Call) -> pb.AddMessageResponse:
        conversation = await self.conversations.say(UUID(request.id), call.user_id, request.body)
        return pb.AddMessageResponse(conversation=conversation)

    async def close_conversation(
        self, request: pb.CloseConversationRequest, call: Call
    ) -> pb.CloseConversationResponse:
        _, closed = await self.conversations.set_status(
            UUID(request.id), call.user_id, Status.CLOSED
        )
        return pb.CloseConversationResponse(conversation=closed)


@dataclass(frozen=True)
class SupportAdminRpc:
    conversations: Conversations

    async def list_tickets(self, request: pb.ListTicketsRequest, _: Call) -> pb.ListTicketsResponse:
        found, cursor = await self.conversations.page(
            Page.of(request.cursor, request.limit),
            MOST_PRESSING_FIRST,
            user_id=UUID(request.user_id) if request.user_id else None,
            status=_status(request.status),
            last_author=Author.USER if request.unanswered else None,
        )
        return pb.ListTicketsResponse(conversations=found, next_cursor=cursor)

    async def get_ticket(self, request: pb.GetTicketRequest, call: Call) -> pb.GetTicketResponse:
        conversation = await self.conversations.get(UUID(request.id), None)
        call.affected_user_id = conversation.user_id
        return pb.GetTicketResponse(conversation=conversation)

    async def answer_ticket(
        self, request: pb.AnswerTicketRequest, call: Call
    ) -> pb.AnswerTicketResponse:
        conversation = await self.conversations.say(UUID(request.id), None, request.body)
        call.affected_user_id = conversation.user_id
        return pb.AnswerTicketResponse(conversation=conversation)

    async def close_ticket(
        self, request: pb.CloseTicketRequest, call: Call
    ) -> pb.CloseTicketResponse:
        call.before, closed = await self.conversations.set_status(
            UUID(request.id), None, Status.CLOSED
        )
        call.after, call.affected_user_id = closed, closed.user_id
        return pb.CloseTicketResponse(conversation=closed)

    async def reopen_ticket(
        self, request: pb.ReopenTicketRequest, call: Call
    ) -> pb.ReopenTicketResponse:
        call.before, opened = await self.conversations.set_status(
            UUID(request.id), None, Status.OPEN
        )
        call.after, call.affected_user_id = opened, opened.user_id
        return pb.ReopenTicketResponse(conversation=opened)


def _status(given: str) -> Status | None:
    try:
        return Status(given.strip().lower()) if given.strip() else None
    except ValueError:
        raise Invalid("status must be open or closed.", field="status") from None
