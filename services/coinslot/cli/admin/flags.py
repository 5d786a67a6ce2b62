"""`coinslot admin flags`"""

from typing import Annotated

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Refused, Url, segment
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.terms import Days, end_after
from coinslot.cli.admin.user_lookup import User, user_id, user_ids_of

app = typer.Typer(help="Feature flags.", no_args_is_help=True)

_PATH = "/api/v1/admin/flags"


@app.command("list")
def list_flags(url: Url = None, as_json: AsJson = False) -> None:
    """List every flag."""
    columns = ["name", "enabled", "percentage", "expires_at", "description"]
    output.table(Client(url).get(_PATH), "flags", columns, as_json)


@app.command("set")
def set_flag(
    name: str,
    enabled: Annotated[bool | None, typer.Option("--on/--off", help="A new flag is on.")] = None,
    percentage: Annotated[float | None, typer.Option(help="The share of users, to 100.")] = None,
    description: Annotated[str | None, typer.Option(help="What it is for.")] = None,
    days: Days = None,
    forever: Annotated[bool, typer.Option("--forever", help="Remove its end.")] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Change a flag, or make it."""
    client = Client(url)
    fields = {
        "enabled": enabled,
        "percentage": percentage,
        "description": description,
        "expires_at": end_after(days),
    }
    try:
        reply = client.patch(_path(name), never_expires=forever, **fields)
    except Refused as refusal:
        if refusal.status != 404:
            raise
        reply = client.post(_PATH, name=name, **fields)
    output.record(reply if as_json else reply["flag"], as_json)


@app.command()
def delete(name: str, url: Url = None, as_json: AsJson = False) -> None:
    """Delete a flag and its allow-list."""
    output.done(Client(url).delete(_path(name)), "Deleted.", as_json)


@app.command()
def users(
    name: str, limit: Limit = 50, cursor: Cursor = None, url: Url = None, as_json: AsJson = False
) -> None:
    """List a flag's allow-list."""
    reply = Client(url).get(f"{_path(name)}/users", limit=limit, cursor=cursor)
    if not as_json:
        reply["users"] = [{"user_id": user_id} for user_id in reply["user_ids"]]
    output.table(reply, "users", ["user_id"], as_json)


@app.command()
def allow(
    name: str,
    users: Annotated[list[str], typer.Argument(help="Ids or emails.")],
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Put users on a flag's allow-list."""
    client = Client(url)
    reply = client.post(f"{_path(name)}/users", user_ids=user_ids_of(client, users))
    output.done(reply, f"Added {reply['added']}.", as_json)


@app.command()
def disallow(name: str, user: User, url: Url = None, as_json: AsJson = False) -> None:
    """Take a user off a flag's allow-list."""
    client = Client(url)
    reply = client.delete(f"{_path(name)}/users/{user_id(client, user)}")
    output.done(reply, "Removed." if reply["removed"] else "The user was not on it.", as_json)


def _path(name: str) -> str:
    return f"{_PATH}/{segment(name)}"
