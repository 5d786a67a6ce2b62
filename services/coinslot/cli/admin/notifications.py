"""`coinslot admin notifications`"""

from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.user_lookup import OnlyUser, optional_user_id

app = typer.Typer(help="Notify one user, or everyone.", no_args_is_help=True)

_PATH = "/api/v1/admin/notifications"


@app.command()
def send(
    title: str,
    body: Annotated[str, typer.Argument()] = "",
    user: OnlyUser = None,
    everyone: Annotated[bool, typer.Option("--everyone", help="Every user.")] = False,
    expires_at: Annotated[
        str | None, typer.Option(help="Such as 2030-01-31T12:00:00Z. Without it: in 90 days.")
    ] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Send one, to --user or to --everyone."""
    client = Client(url)
    reply = client.post(
        _PATH,
        title=title,
        body=body,
        user_id=optional_user_id(client, user),
        everyone=everyone,
        expires_at=expires_at,
    )
    output.done(reply, f"Sent as {reply['notification']['id']}.", as_json)


@app.command("list")
def list_sent(
    user: OnlyUser = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List those sent to everyone, or all that one user sees."""
    client = Client(url)
    reply = client.get(_PATH, user_id=optional_user_id(client, user), limit=limit, cursor=cursor)
    columns = ["id", "created_at", "expires_at", "type", *(["read"] if user else []), "title"]
    output.table(reply, "notifications", columns, as_json)


@app.command()
def withdraw(notification_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Take one out of every list."""
    output.done(Client(url).delete(f"{_PATH}/{notification_id}"), "Withdrawn.", as_json)
