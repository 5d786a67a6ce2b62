"""NotificationService and NotificationAdminService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.notifier.v1 import notifications_pb2 as pb
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment
from coinslot.notifier import text
from coinslot.notifier.notifications.store import NewNotification, NotificationStore


@dataclass(frozen=True)
class NotificationRpc:
    inbox: NotificationStore

    async def list_notifications(
        self, request: pb.ListNotificationsRequest, call: Call
    ) -> pb.ListNotificationsResponse:
        page = Page.of(request.cursor, request.limit)
        found, cursor = await self.inbox.page(call.user_id, page, unread_only=request.unread_only)
        count = await self.inbox.unread_count(call.user_id)
        return pb.ListNotificationsResponse(
            notifications=found, next_cursor=cursor, unread_count=count
        )

    async def count_unread(self, _: pb.CountUnreadRequest, call: Call) -> pb.CountUnreadResponse:
        return pb.CountUnreadResponse(unread_count=await self.inbox.unread_count(call.user_id))

    async def mark_read(self, request: pb.MarkReadRequest, call: Call) -> pb.MarkReadResponse:
        count = await self.inbox.mark_read(call.user_id, UUID(request.id))
        return pb.MarkReadResponse(unread_count=count)

    async def mark_all_read(self, _: pb.MarkAllReadRequest, call: Call) -> pb.MarkAllReadResponse:
        return pb.MarkAllReadResponse(unread_count=await self.inbox.mark_read(call.user_id))


@dataclass(frozen=True)
class NotificationAdminRpc:
    inbox: NotificationStore

    async def send_notification(
        self, request: pb.SendNotificationRequest, _: Call
    ) -> pb.SendNotificationResponse:
        # Asked for in so many words, so that a misspelt field can't reach every user.
        if bool(request.user_id) == request.everyone:
            raise Invalid("Give either user_id or everyone.", field="user_id")
        draft = NewNotification(
            type="announcement" if request.everyone else "message",
            title=text.filled(text.one_line(request.title), "title"),
            body=text.paragraphs(request.body),
            expires_at=moment(request, "expires_at"),
        )
        user_id = UUID(request.user_id) if request.user_id else None
        return pb.SendNotificationResponse(notification=await self.inbox.send(user_id, draft))

    async def list_sent_notifications(
        self, request: pb.ListSentNotificationsRequest, _: Call
    ) -> pb.ListSentNotificationsResponse:
        user_id = UUID(request.user_id) if request.user_id else None
        found, cursor = await self.inbox.page(user_id, Page.of(request.cursor, request.limit))
        return pb.ListSentNotificationsResponse(notifications=found, next_cursor=cursor)

    async def withdraw_notification(
        self, request: pb.WithdrawNotificationRequest, call: Call
    ) -> pb.WithdrawNotificationResponse:
        call.before = await self.inbox.withdraw(UUID(request.id))
        return pb.WithdrawNotificationResponse()
