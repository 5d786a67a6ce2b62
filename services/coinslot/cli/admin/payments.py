"""`coinslot admin payments`"""

from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.user_lookup import OnlyUser, User, optional_user_id, user_id

app = typer.Typer(help="The payment inbox, and users' purchases.", no_args_is_help=True)

_INBOX = "/api/v1/admin/payments/inbox"


@app.command("list")
def list_entries(
    status: Annotated[str | None, typer.Option(help="pending, done, refused or parked.")] = None,
    user: OnlyUser = None,
    key: Annotated[str | None, typer.Option(help="The store's id for an event.")] = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List what the stores and apps have reported, newest first."""
    client = Client(url)
    reply = client.get(
        _INBOX,
        status=status,
        user_id=optional_user_id(client, user),
        key=key,
        limit=limit,
        cursor=cursor,
    )
    output.table(reply, "entries", ["id", "received_at", "type", "status", "error"], as_json)


@app.command()
def show(entry_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Show an inbox entry, with the fact that it holds."""
    output.record(Client(url).get(f"{_INBOX}/{entry_id}")["entry"], as_json)


@app.command()
def replay(entry_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Process an inbox entry again. Exits with 1 if it fails."""
    reply = Client(url).post(f"{_INBOX}/{entry_id}/replay")
    entry = reply["entry"]
    output.done(reply, f"It is {entry['status']}. {entry['error']}".strip(), as_json)
    if entry["status"] != "done":
        raise typer.Exit(1)


@app.command()
def purchases(
    user: User,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List a user's purchases."""
    client = Client(url)
    reply = client.get(
        f"/api/v1/admin/users/{user_id(client, user)}/purchases", limit=limit, cursor=cursor
    )
    columns = ["purchased_at", "provider", "product", "amount", "currency", "status", "store_id"]
    output.table(reply, "purchases", columns, as_json)


@app.command()
def reconciliation(url: Url = None, as_json: AsJson = False) -> None:
    """Show the report of the last reconciliation."""
    output.record(Client(url).get("/api/v1/admin/payments/reconciliation"), as_json)
