"""`coinslot admin users import`, and the commands for imported rows that wait."""

from collections import Counter
from pathlib import Path
from typing import Annotated
from uuid import UUID

import typer

from coinslot.chassis.errors import SetupError
from coinslot.cli.admin import import_file, output
from coinslot.cli.admin.cells import DateOrder, DecimalMark
from coinslot.cli.admin.client import IMPORTS, Client, Url
from coinslot.cli.admin.import_file import Formats, ImportFile
from coinslot.cli.admin.output import AsJson, Cursor, Limit, Reply

app = typer.Typer()

BATCH_ROWS = 1000


@app.command("import")
def import_users(
    file: Annotated[Path, typer.Argument(help="A CSV file, or - for standard input.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check the file.")] = False,
    decimal: Annotated[DecimalMark | None, typer.Option(help="How to read 1,234.")] = None,
    date_order: Annotated[DateOrder | None, typer.Option(help="How to read 01/02/2027.")] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Move users and their balances in. If any row is bad, nothing is imported.

    The columns are email, provider, subject, tier, tier_ends, stripe_customer, and one for each
    unit of the catalog. It is safe to run again.
    """
    client = Client(url)
    units = sorted(client.post(IMPORTS, dry_run=True)["credits"])
    with import_file.read(file, units, Formats(decimal, date_order)) as rows:
        if rows.ignored_columns:
            _warn(f"Ignored columns: {', '.join(rows.ignored_columns)}. Units: {', '.join(units)}.")
        summary = _send(client, rows, dry_run=True, warn=dry_run)
        _refuse_faults(file, rows, "Nothing was imported.")
        if not dry_run:
            summary = _send(client, rows, dry_run=False, warn=True)
            _refuse_faults(file, rows, "Only some rows were imported. Fix it, and run this again.")
        if count := rows.tiers_left_to_stripe:
            _warn(f"Rows whose tier will follow their Stripe subscription: {count}.")
        output.record({"dry_run": dry_run, "repeated": rows.repeated_rows} | summary, as_json)


def _send(client: Client, rows: ImportFile, *, dry_run: bool, warn: bool) -> Reply:
    counts, totals_milli = Counter[str](), Counter[str]()
    for lines, batch in rows.batches(BATCH_ROWS):
        reply = client.post(IMPORTS, rows=batch, dry_run=dry_run)
        for fault in reply["faults"]:
            rows.add_fault(lines[fault["index"]], fault["cause"])
        for index in reply["too_late"] if warn else ():
            _warn(f"Line {lines[index]} is left out: this person has received an earlier import.")
        counts.update({name: reply[name] for name in ("added", "updated", "unchanged")})
        counts.update(too_late=len(reply["too_late"]))
        totals_milli.update({unit: round(total * 1000) for unit, total in reply["credits"].items()})
    totals = {unit: total / 1000 for unit, total in sorted(totals_milli.items()) if total}
    return {**counts, "credits": totals} if counts else {}


def _refuse_faults(file: Path, rows: ImportFile, consequence: str) -> None:
    count = 0
    for line, cause in rows.faults():
        _warn(f"{file}, line {line}: {cause}")
        count += 1
    if count:
        raise SetupError(f"{file} has {count} bad {'row' if count == 1 else 'rows'}. {consequence}")
    if not any(rows.batches(1)):
        raise SetupError(f"{file} has no rows below its header.")


def _warn(sentence: str) -> None:
    typer.echo(output.printable(sentence), err=True)


@app.command()
def waiting(
    query: Annotated[str, typer.Argument(help="An address, subject or Stripe customer.")] = "",
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List the imported people who have not signed in yet."""
    reply = Client(url).get(IMPORTS, query=query, limit=limit, cursor=cursor)
    for entry in () if as_json else reply["imports"]:
        entry |= entry["row"]
    columns = ["id", "email", "provider", "subject", "tier", "tier_ends_at", "stripe_customer"]
    output.table(reply, "imports", [*columns, "credits"], as_json)


@app.command()
def delete_waiting(import_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Erase an imported row that `waiting` lists."""
    output.done(Client(url).delete(f"{IMPORTS}/{import_id}"), "Deleted.", as_json)
