"""Webhook endpoints, and what was delivered to them."""

from urllib.parse import urlsplit

from coinslot.api.notifier.v1 import webhooks_pb2
from coinslot.api.notifier.v1.webhooks_pb2_grpc import WebhookAdminServiceStub
from coinslot.console.inputs import Inputs
from coinslot.console.routes import Blocks, Card, Done, Form, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Facts, Row, Table
from coinslot.console.ui.fields import Field, one_of
from coinslot.console.visit import Visit, url

routes = Routes("/developers/webhooks")


def _url(*segments: str, **query: str) -> str:
    return url("developers", "webhooks", *segments, **query)


async def endpoints_of(visit: Visit) -> list[webhooks_pb2.Webhook]:
    stub = visit.api.stub(WebhookAdminServiceStub)
    return list((await stub.ListWebhooks(webhooks_pb2.ListWebhooksRequest())).webhooks)


@routes.page(tab="Webhooks")
async def webhooks(_: Visit) -> Page:
    status = one_of("status", "failed", "pending", "delivered")
    return Page(
        "Developers",
        [Card("Endpoints", _endpoints), Card("Deliveries", _deliveries, filters=[status])],
        buttons=[cells.button("Add an endpoint", _url("new"), "good")],
    )


async def _endpoints(visit: Visit) -> Blocks:
    rows: list[Row] = [
        {
            "URL": [found.url, cells.note(", ".join(found.types) or "Every event")],
            "State": cells.badge("disabled" if found.disabled else "active"),
            "Waiting": found.pending,
            "Failed": cells.amount(found.failed, tone="bad" if found.failed else ""),
            "": [
                cells.submit("Replay all", _url(found.id, "replay", next=visit.here()))
                if found.failed or found.disabled
                else None,
                cells.button("Remove", _url(found.id, "remove")),
            ],
        }
        for found in await endpoints_of(visit)
    ]
    return Table(rows, "None yet. Add an endpoint, and your server hears of purchases and refunds.")


async def _deliveries(visit: Visit) -> Blocks:
    hosts = {found.id: urlsplit(found.url).hostname for found in await endpoints_of(visit)}
    if not hosts:
        return []
    request = webhooks_pb2.ListWebhookDeliveriesRequest(
        status=visit.query["status"], cursor=visit.query["cursor"]
    )
    reply = await visit.api.stub(WebhookAdminServiceStub).ListWebhookDeliveries(request)
    rows: list[Row] = [
        {
            "Event": [found.type, cells.note(f"to {hosts.get(found.webhook_id, '')}")],
            "Body": cells.Cell(found.body, "json"),
            "Status": [cells.badge(found.status), cells.note(found.last_result)],
            "Attempts": found.attempts,
            "Made": found.created_at,
            "Next attempt": found.next_attempt_at,
            "": cells.submit("Replay", _url(found.id, "replay", next=visit.here())),
        }
        for found in reply.deliveries
    ]
    return Table(
        rows, "No deliveries here. Each event makes one for each endpoint.", reply.next_cursor
    )


@routes.form("/new")
def add(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = webhooks_pb2.AddWebhookRequest(url=typed["url"], types=typed.words("types"))
        reply = await visit.api.stub(WebhookAdminServiceStub).AddWebhook(request)
        secret = Facts({"URL": request.url, "Signing secret": cells.code(reply.secret)})
        return Done("Copy the secret now. It is never shown again.", secret)

    types = "Such as purchase.completed, credit.*. Leave it empty for every event."
    fields = [Field("url", "URL", "url", required=True), Field("types", "Events", hint=types)]
    return Form("Add a webhook endpoint", "Add", submit, _url(), fields)


@routes.form("/{id}/replay")
def replay(visit: Visit) -> Form:
    """The id is a delivery's, or an endpoint's for all that it has not accepted."""

    async def submit(_: Inputs) -> Done:
        request = webhooks_pb2.ReplayWebhookDeliveriesRequest(id=visit.path["id"])
        reply = await visit.api.stub(WebhookAdminServiceStub).ReplayWebhookDeliveries(request)
        return Done(f"Sending {cells.count(reply.replayed, 'event')} again.")

    return Form("Replay deliveries", "Replay", submit, visit.next_or(_url()))


@routes.form("/{id}/remove")
def remove(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = webhooks_pb2.RemoveWebhookRequest(id=visit.path["id"])
        await visit.api.stub(WebhookAdminServiceStub).RemoveWebhook(request)
        return Done("Removed the endpoint.")

    async def subject(visit: Visit) -> Blocks:
        found = await endpoints_of(visit)
        return [Facts({"URL": one.url}) for one in found if one.id == visit.path["id"]]

    return Form(
        "Remove a webhook endpoint",
        "Remove",
        submit,
        _url(),
        explanation="It gets no more events, and those that are waiting are dropped.",
        subject=subject,
        destructive=True,
    )
