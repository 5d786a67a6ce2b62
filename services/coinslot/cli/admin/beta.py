"""`coinslot admin beta`"""

from pathlib import Path

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.terms import Days, end_after
from coinslot.cli.admin.user_lookup import User, user_id, user_ids_of, users_in

app = typer.Typer(help="The beta programme.", no_args_is_help=True)

_PATH = "/api/v1/admin/beta"


@app.command("list")
def list_testers(
    limit: Limit = 50, cursor: Cursor = None, url: Url = None, as_json: AsJson = False
) -> None:
    """List the testers, with their use of the beta's allowances."""
    reply = Client(url).get(f"{_PATH}/users", limit=limit, cursor=cursor)
    if not as_json:
        for tester in reply["testers"]:
            tester["usage"] = [
                "{used:.15g} of {allowance:.15g} {unit}".format(**use) for use in tester["usage"]
            ]
    columns = ["user_id", "email", "granted_at", "expires_at", "usage"]
    output.table(reply, "testers", columns, as_json)


@app.command()
def grant(user: User, days: Days = None, url: Url = None, as_json: AsJson = False) -> None:
    """Make a user a tester."""
    client = Client(url)
    reply = client.post(f"{_PATH}/grant", user_id=user_id(client, user), expires_at=end_after(days))
    output.done(
        reply, "Granted." if reply["granted"] else "The user already was a tester.", as_json
    )


@app.command()
def bulk_grant(file: Path, days: Days = None, url: Url = None, as_json: AsJson = False) -> None:
    """Make up to 10,000 users testers.

    FILE (or -) is a list of ids or emails, or a CSV with the column user_id or email.
    """
    users, client = users_in(file), Client(url)
    user_ids = user_ids_of(client, users)
    reply = client.post(f"{_PATH}/bulk-grant", user_ids=user_ids, expires_at=end_after(days))
    output.record(reply, as_json)


@app.command()
def revoke(user: User, url: Url = None, as_json: AsJson = False) -> None:
    """End a user's beta."""
    client = Client(url)
    reply = client.post(f"{_PATH}/revoke", user_id=user_id(client, user))
    output.done(reply, "Revoked." if reply["revoked"] else "The user was not a tester.", as_json)


@app.command()
def invite(email: str, url: Url = None, as_json: AsJson = False) -> None:
    """Grant it at once to a known address, or else mail an invitation."""
    reply = Client(url).post(f"{_PATH}/invite", email=email)
    known = reply["user_id"]
    output.done(reply, f"Granted to {known}." if known else "An invitation is on its way.", as_json)
