"""WebhookAdminService."""

from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

from coinslot.api.notifier.v1 import webhooks_pb2 as pb
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.notifier.webhooks.deliveries import Delivery, DeliveryLog, Status
from coinslot.notifier.webhooks.endpoints import Endpoint, Endpoints
from coinslot.notifier.webhooks.payloads import types_matching

DEFAULT_OVERLAP_HOURS = 24


@dataclass(frozen=True)
class WebhookAdminRpc:
    endpoints: Endpoints
    log: DeliveryLog

    async def add_webhook(self, request: pb.AddWebhookRequest, _: Call) -> pb.AddWebhookResponse:
        types = types_matching(request.types)
        endpoint_id, secret = await self.endpoints.add(request.url.strip(), types)
        return pb.AddWebhookResponse(id=str(endpoint_id), secret=secret)

    async def list_webhooks(self, _: pb.ListWebhooksRequest, __: Call) -> pb.ListWebhooksResponse:
        return pb.ListWebhooksResponse(webhooks=map(_webhook, await self.endpoints.all()))

    async def remove_webhook(
        self, request: pb.RemoveWebhookRequest, call: Call
    ) -> pb.RemoveWebhookResponse:
        call.before = _webhook(await self.endpoints.remove(UUID(request.id)))
        return pb.RemoveWebhookResponse()

    async def rotate_webhook_secret(
        self, request: pb.RotateWebhookSecretRequest, _: Call
    ) -> pb.RotateWebhookSecretResponse:
        given = request.HasField("overlap_hours")
        overlap = timedelta(hours=request.overlap_hours if given else DEFAULT_OVERLAP_HOURS)
        secret = await self.endpoints.rotate(UUID(request.id), overlap)
        return pb.RotateWebhookSecretResponse(id=request.id, secret=secret)

    async def list_webhook_deliveries(
        self, request: pb.ListWebhookDeliveriesRequest, _: Call
    ) -> pb.ListWebhookDeliveriesResponse:
        status = request.status.strip().lower() or None
        if status not in (None, *Status):
            raise Invalid(f"status must be one of {', '.join(Status)}.", field="status")
        found, cursor = await self.log.page(
            Page.of(request.cursor, request.limit),
            endpoint_id=UUID(request.webhook_id) if request.webhook_id else None,
            user_id=UUID(request.user_id) if request.user_id else None,
            status=status,
        )
        listed = map(_delivery, found)
        return pb.ListWebhookDeliveriesResponse(deliveries=listed, next_cursor=cursor)

    async def replay_webhook_deliveries(
        self, request: pb.ReplayWebhookDeliveriesRequest, _: Call
    ) -> pb.ReplayWebhookDeliveriesResponse:
        return pb.ReplayWebhookDeliveriesResponse(replayed=await self.log.replay(UUID(request.id)))


def _webhook(endpoint: Endpoint) -> pb.Webhook:
    return pb.Webhook(
        id=str(endpoint.id),
        url=endpoint.url,
        types=endpoint.types,
        disabled=endpoint.disabled,
        pending=endpoint.pending,
        failed=endpoint.failed,
        created_at=timestamp(endpoint.created_at),
    )


def _delivery(delivery: Delivery) -> pb.WebhookDelivery:
    return pb.WebhookDelivery(
        id=str(delivery.id),
        webhook_id=str(delivery.endpoint_id),
        type=delivery.type,
        body=delivery.body,
        status=delivery.status,
        attempts=delivery.attempts,
        last_result=delivery.last_result,
        created_at=timestamp(delivery.created_at),
        last_attempt_at=timestamp(delivery.last_attempt_at),
        next_attempt_at=timestamp(delivery.due_at),
    )
