"""`coinslot admin users`"""

from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.options import Reason
from coinslot.cli.admin.output import AsJson, Cursor, Limit

app = typer.Typer(help="Users' accounts.", no_args_is_help=True)

_PATH = "/api/v1/admin/users"


@app.command()
def search(
    query: Annotated[str, typer.Argument(help="An id, an address, or part of one.")] = "",
    suspended: Annotated[bool, typer.Option("--suspended", help="Only suspended users.")] = False,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Find users, newest first."""
    reply = Client(url).get(_PATH, query=query, suspended=suspended, limit=limit, cursor=cursor)
    columns = ["user_id", "email", "email_verified", "providers", "state", "created_at"]
    output.table(reply, "users", columns, as_json)


@app.command()
def show(user_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Show an account, with its identities and sign-ins."""
    reply = Client(url).get(f"{_PATH}/{user_id}")
    output.record(reply if as_json else reply.pop("user") | reply, as_json)


@app.command()
def suspend(user_id: UUID, reason: Reason, url: Url = None, as_json: AsJson = False) -> None:
    """End a user's sign-ins and running work, and keep them out."""
    reply = Client(url).post(f"{_PATH}/{user_id}/suspend", reason=reason)
    output.done(reply, "Suspended.", as_json)


@app.command()
def reinstate(user_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Let a suspended user sign in again."""
    output.done(Client(url).post(f"{_PATH}/{user_id}/reinstate"), "Reinstated.", as_json)


@app.command()
def delete(user_id: UUID, reason: Reason, url: Url = None, as_json: AsJson = False) -> None:
    """Delete an account, and its personal data in every service, for good."""
    output.done(Client(url).delete(f"{_PATH}/{user_id}", reason=reason), "Deleted.", as_json)
