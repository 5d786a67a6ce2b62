"""`coinslot admin audit`"""

from typing import Annotated

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.options import Time
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.user_lookup import OnlyUser, optional_user_id

app = typer.Typer()


@app.command()
def audit(
    text: Annotated[str, typer.Argument(help="Found anywhere in an entry.")] = "",
    admin: Annotated[str, typer.Option(help="An administrator's address or id.")] = "",
    user: OnlyUser = None,
    action: Annotated[str, typer.Option(help="Part of its name, such as suspend.")] = "",
    outcome: Annotated[str, typer.Option(help="OK, or an error's code.")] = "",
    changes_only: Annotated[
        bool, typer.Option("--changes-only", help="Leave out calls that only read.")
    ] = False,
    since: Time = None,
    until: Time = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Search what administrators have done. --json adds each request, with before and after."""
    client = Client(url)
    reply = client.get(
        "/api/v1/admin/audit-log",
        text=text,
        admin=admin,
        user_id=optional_user_id(client, user),
        action=action,
        outcome=outcome,
        changes_only=changes_only,
        since=since,
        until=until,
        limit=limit,
        cursor=cursor,
    )
    columns = ["occurred_at", "admin_email", "address", "action", "user_id", "outcome"]
    output.table(reply, "entries", columns, as_json)
