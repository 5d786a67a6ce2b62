"""`coinslot admin report`"""

import sys
from typing import Annotated

import typer

from coinslot.chassis.errors import SetupError
from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson, Reply

app = typer.Typer()

_PATH = "/api/v1/admin/report"
_UNKNOWN = "unknown"


@app.command()
def report(
    first_day: Annotated[
        str | None, typer.Option("--from", metavar="DAY", help="Unset makes it 30 days.")
    ] = None,
    last_day: Annotated[
        str | None, typer.Option("--to", metavar="DAY", help="It is included. Unset is today.")
    ] = None,
    time_zone: Annotated[str, typer.Option(help="Such as Europe/Berlin.")] = "UTC",
    compare: Annotated[
        bool, typer.Option("--compare", help="Also report as many days just before.")
    ] = False,
    include_sandbox: Annotated[
        bool, typer.Option("--include-sandbox", help="Count sandbox and test purchases too.")
    ] = False,
    heaviest: Annotated[int, typer.Option(min=1, max=100, help="Users to list in each unit.")] = 10,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print a row for each figure.")] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Show what was earned, used and is still owed, for a range of days."""
    if as_csv and as_json:
        raise SetupError("Choose one of --csv and --json.")
    wanted = {
        "first_day": first_day,
        "last_day": last_day,
        "time_zone": time_zone,
        "compare": compare,
        "include_sandbox": include_sandbox,
        "heaviest": heaviest,
    }
    if as_csv:
        Client(url).request("GET", f"{_PATH}.csv", sys.stdout.buffer, **wanted)
        return
    reply = Client(url).request("GET", _PATH, None, **wanted)
    if as_json:
        output.record(reply, as_json)
        return
    for each in filter(None, (reply["report"], reply.get("previous"))):
        typer.echo(f"{each['days'][0]} to {each['days'][-1]}, in {each['time_zone']}")
        _print_revenue(each["revenue"], include_sandbox)
        _print_people(each["subscribers"], each["trials"])
        _print_credit(each["units"])
        _print_margin(each["margin"])


def _print_revenue(revenue: Reply, include_sandbox: bool) -> None:
    totals = [total | {"product": "(all)"} for total in revenue["currencies"]]
    _table(
        "Revenue",
        revenue["products"] + totals,
        "product store currency payments",
        "gross refunded net",
    )
    if count := revenue["unpriced_payments"]:
        typer.echo(f"Payments with no reported price, which are in no total: {count}.")
    if (count := revenue["sandbox_payments"]) and not include_sandbox:
        typer.echo(f"Sandbox payments left out: {count}. --include-sandbox counts them.")


def _print_people(subscribers: Reply, trials: Reply) -> None:
    _table("Subscribers", [subscribers], "at_start new lost at_end")
    _table("Trials", [trials], "started ended converted")
    if trials["incomplete"]:
        typer.echo("These may be too low: some trials ended before trials were recorded.")


def _print_credit(units: list[Reply]) -> None:
    use, heaviest, outstanding = [], [], []
    for unit in units:
        named = {"unit": unit["unit"]}
        use += [named | item for item in unit["items"]]
        use += [unit | {"kind": "(all)"}] if len(unit["items"]) > 1 else []
        heaviest += [named | user for user in unit["heaviest_users"]]
        outstanding.append(named | unit["outstanding"])
    _table("Use", use, "unit kind backend name", "used refunded cost")
    if heaviest:
        _table("Heaviest users", heaviest, "unit user_id", "used")
    _table("Outstanding at the end", outstanding, "unit", "bought given allowances debt")


def _print_margin(margin: Reply) -> None:
    _table("Margin", [margin], "currency", "known_cost cost amount")
    typer.echo(f"{margin['unknown_because']}\n".lstrip())


def _table(title: str, rows: list[Reply], columns: str, amounts: str = "") -> None:
    """An amount that the reply leaves out is unknown."""
    typer.echo(f"\n{title}")
    filled = [dict.fromkeys(amounts.split(), _UNKNOWN) | row for row in rows]
    output.table({"figures": filled}, "figures", f"{columns} {amounts}".split())
