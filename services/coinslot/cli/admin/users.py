"""`coinslot admin users`"""

import os
import shutil
import sys
import tempfile
from typing import Annotated

import typer

from coinslot.chassis.errors import SetupError
from coinslot.cli.admin import output, user_import
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.options import Reason
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.user_lookup import User, user_id

app = typer.Typer(help="Users' accounts.", no_args_is_help=True)
app.add_typer(user_import.app)

_PATH = "/api/v1/admin/users"
_END_OF_EXPORT = b'\n"complete": true}\n'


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
def find_receipt(
    store_id: Annotated[str, typer.Argument(help="A store's id for a payment or subscription.")],
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Find the user who paid."""
    reply = Client(url).get("/api/v1/admin/payments/receipts", store_id=store_id)
    output.table(reply, "matches", ["user_id", "provider", "product"], as_json)


@app.command()
def show(user: User, url: Url = None, as_json: AsJson = False) -> None:
    """Show an account, with its identities and sign-ins."""
    client = Client(url)
    reply = client.get(f"{_PATH}/{user_id(client, user)}")
    output.record(reply if as_json else reply.pop("user") | reply, as_json)


@app.command()
def export(user: User, url: Url = None) -> None:
    """Print all that is stored about a user, as JSON."""
    client = Client(url)
    with tempfile.TemporaryFile() as document:
        client.get(f"{_PATH}/{user_id(client, user)}/export", document)
        # A stream that fails has already sent its status, and just stops.
        document.seek(-min(len(_END_OF_EXPORT), document.tell()), os.SEEK_END)
        if document.read() != _END_OF_EXPORT:
            raise SetupError("The export was cut short. Try again.")
        document.seek(0)
        shutil.copyfileobj(document, sys.stdout.buffer)


@app.command()
def suspend(user: User, reason: Reason, url: Url = None, as_json: AsJson = False) -> None:
    """End a user's sign-ins and running work, and keep them out."""
    client = Client(url)
    reply = client.post(f"{_PATH}/{user_id(client, user)}/suspend", reason=reason)
    output.done(reply, "Suspended.", as_json)


@app.command()
def reinstate(user: User, url: Url = None, as_json: AsJson = False) -> None:
    """Let a suspended user sign in again."""
    client = Client(url)
    output.done(client.post(f"{_PATH}/{user_id(client, user)}/reinstate"), "Reinstated.", as_json)


@app.command()
def delete(user: User, reason: Reason, url: Url = None, as_json: AsJson = False) -> None:
    """Delete an account, and its personal data in every service, for good."""
    client = Client(url)
    output.done(
        client.delete(f"{_PATH}/{user_id(client, user)}", reason=reason), "Deleted.", as_json
    )
