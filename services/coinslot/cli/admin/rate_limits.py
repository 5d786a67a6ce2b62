"""`coinslot admin rate-limits`"""

from typing import Annotated

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson

app = typer.Typer(help="Calls a minute, by route and tier.", no_args_is_help=True)

_PATH = "/api/v1/admin/rate-limits"

Route = Annotated[
    str,
    typer.Option(
        help="Such as 'GET /credits/balance'. Unset is each route with no limit of its own."
    ),
]
Tier = Annotated[str, typer.Option(help="A tier of the catalog. Unset is everyone.")]


@app.command("list")
def list_limits(
    defaults: Annotated[
        bool,
        typer.Option("--defaults", help="List every route, with the limit that it comes with."),
    ] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List the limits that administrators have set."""
    key = "defaults" if defaults else "rate_limits"
    output.table(Client(url).get(_PATH), key, ["route", "tier", "per_minute"], as_json)


@app.command("set")
def set_limit(
    per_minute: int, route: Route = "", tier: Tier = "", url: Url = None, as_json: AsJson = False
) -> None:
    """Set a limit. It reaches every replica within 5 seconds."""
    reply = Client(url).put(_PATH, route=route, tier=tier, per_minute=per_minute)
    output.done(reply, "Set.", as_json)


@app.command()
def clear(route: Route = "", tier: Tier = "", url: Url = None, as_json: AsJson = False) -> None:
    """Take back a limit that was set."""
    output.done(Client(url).delete(_PATH, route=route, tier=tier), "Cleared.", as_json)
