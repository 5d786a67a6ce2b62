"""Arguments that the commands for tiers, the beta and flags share."""

import csv
import io
import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from coinslot.chassis.errors import SetupError

Days = Annotated[int | None, typer.Option(min=1, max=36_500, help="End it after this many days.")]
GrantReason = Annotated[
    str | None,
    typer.Option(help="admin (the default), or as paid: enterprise_contract or purchase."),
]

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


def end_after(days: int | None) -> str | None:
    return (datetime.now(UTC) + timedelta(days)).isoformat() if days else None


def user_ids_in(file: Path) -> list[str]:
    """A plain list of ids, or a table that has a column headed `user_id` or `id`."""
    from coinslot.chassis.text_files import text_of

    try:
        text = text_of(sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes())
    except OSError as error:
        raise SetupError(f"Can't read {file}: {error.strerror}.") from None
    except UnicodeError as error:
        raise SetupError(f"{file}: {error}.") from None
    separator = next((mark for mark in "\t;," if mark in text.lstrip().partition("\n")[0]), ",")
    reader = csv.reader(io.StringIO(text), delimiter=separator)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise SetupError(f"{file}, line {reader.line_num}: {error}.") from None
    rows = [(line, row) for line, row in rows if any(row)]
    column = _id_column(rows[0][1]) if rows else None
    found = []
    for line, row in rows if column is None else rows[1:]:
        cells = [*filter(None, row)] if column is None else row[column : column + 1] or [""]
        for cell in cells:
            if not _UUID.fullmatch(cell):
                raise SetupError(f"{file}, line {line}: {cell[:60]!r} is not a user id.")
        found += cells
    if not found:
        raise SetupError(f"{file} has no user ids.")
    return found


def _id_column(heading: list[str]) -> int | None:
    names = [re.sub(r"[ _-]|s$", "", name.lower()) for name in heading]
    return next((names.index(name) for name in ("userid", "id") if name in names), None)
