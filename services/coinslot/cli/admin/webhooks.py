"""`coinslot admin webhooks`"""

from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.user_lookup import OnlyUser, optional_user_id

app = typer.Typer(help="Send events to your own server.", no_args_is_help=True)

_WEBHOOKS = "/api/v1/admin/webhooks"
_DELIVERIES = "/api/v1/admin/webhook-deliveries"


@app.command()
def add(
    endpoint: Annotated[str, typer.Argument(metavar="URL", help="Where to post events.")],
    types: Annotated[
        list[str] | None,
        typer.Option("--type", help="Only this type, such as user.created or credit.*. Repeat it."),
    ] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Add an endpoint, and print its id and, this once, its secret."""
    output.record(Client(url).post(_WEBHOOKS, url=endpoint, types=types), as_json)


@app.command("list")
def list_webhooks(url: Url = None, as_json: AsJson = False) -> None:
    """List the endpoints, with how many deliveries are pending or have failed."""
    columns = ["id", "url", "disabled", "pending", "failed", "types"]
    output.table(Client(url).get(_WEBHOOKS), "webhooks", columns, as_json)


@app.command()
def remove(webhook_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Remove an endpoint, with its deliveries."""
    output.done(Client(url).delete(f"{_WEBHOOKS}/{webhook_id}"), "Removed.", as_json)


@app.command()
def rotate(
    webhook_id: UUID,
    overlap_hours: Annotated[
        int, typer.Option(min=0, help="How long the earlier secrets still sign.")
    ] = 24,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give an endpoint a new secret, and print it, this once."""
    reply = Client(url).post(f"{_WEBHOOKS}/{webhook_id}/rotate", overlap_hours=overlap_hours)
    output.record(reply, as_json)


@app.command()
def deliveries(
    webhook_id: Annotated[UUID | None, typer.Argument(help="Only this endpoint's.")] = None,
    status: Annotated[str | None, typer.Option(help="pending, delivered or failed.")] = None,
    user: OnlyUser = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Show the delivery log, newest first. With --json, each delivery has its body."""
    client = Client(url)
    reply = client.get(
        _DELIVERIES,
        webhook_id=webhook_id and str(webhook_id),
        user_id=optional_user_id(client, user),
        status=status,
        limit=limit,
        cursor=cursor,
    )
    columns = ["id", "webhook_id", "created_at", "type", "status", "attempts", "last_result"]
    output.table(reply, "deliveries", columns, as_json)


@app.command()
def replay(
    chosen: Annotated[UUID, typer.Argument(metavar="ID", help="A delivery, or an endpoint.")],
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Send one delivery again, or all that an endpoint has not accepted."""
    reply = Client(url).post(f"{_DELIVERIES}/replay", id=str(chosen))
    output.done(reply, f"Deliveries on their way: {reply['replayed']}.", as_json)
