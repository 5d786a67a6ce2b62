"""`coinslot admin tiers`"""

from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson
from coinslot.cli.admin.terms import Days, GrantReason, end_after
from coinslot.cli.admin.user_lookup import User, user_id

app = typer.Typer(help="Which tier a user holds, and why.", no_args_is_help=True)


@app.command()
def show(user: User, url: Url = None, as_json: AsJson = False) -> None:
    """Show a user's tier, grants and usage."""
    client = Client(url)
    reply = client.get(f"/api/v1/admin/users/{user_id(client, user)}/billing")
    if as_json:
        return output.record(reply, as_json)
    billing = reply["billing"]
    output.record(
        {name: value for name, value in billing.items() if name not in ("grants", "usage")}
    )
    typer.echo()
    output.table(billing, "grants", ["id", "tier", "reason", "created_at", "expires_at"])
    typer.echo()
    columns = ["unit", "allowance", "unlimited", "used", "remaining", "debt", "resets_at"]
    return output.table(billing, "usage", columns)


@app.command()
def grant(
    user: User,
    tier: str,
    reason: GrantReason = None,
    days: Days = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give a user a tier."""
    client = Client(url)
    path = f"/api/v1/admin/users/{user_id(client, user)}/tiers"
    reply = client.post(path, tier=tier, reason=reason, expires_at=end_after(days))
    output.done(reply, f"Granted. The grant's id is {reply['grant']['id']}.", as_json)


@app.command()
def revoke(user: User, grant_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Take away a grant that `show` lists."""
    client = Client(url)
    reply = client.delete(f"/api/v1/admin/users/{user_id(client, user)}/tiers/{grant_id}")
    output.done(reply, "Revoked.", as_json)
