"""`coinslot admin tiers`"""

from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson
from coinslot.cli.admin.terms import Days, GrantReason, end_after

app = typer.Typer(help="Which tier a user holds, and why.", no_args_is_help=True)


@app.command()
def show(user_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Show a user's tier, grants and usage."""
    reply = Client(url).get(f"/api/v1/admin/users/{user_id}/billing")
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
    user_id: UUID,
    tier: str,
    reason: GrantReason = None,
    days: Days = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give a user a tier."""
    path = f"/api/v1/admin/users/{user_id}/tiers"
    reply = Client(url).post(path, tier=tier, reason=reason, expires_at=end_after(days))
    output.done(reply, f"Granted. The grant's id is {reply['grant']['id']}.", as_json)


@app.command()
def revoke(user_id: UUID, grant_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Take away a grant that `show` lists."""
    reply = Client(url).delete(f"/api/v1/admin/users/{user_id}/tiers/{grant_id}")
    output.done(reply, "Revoked.", as_json)
