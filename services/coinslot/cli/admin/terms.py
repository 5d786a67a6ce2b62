"""Arguments that the commands for tiers, the beta and flags share."""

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


def end_after(days: int | None) -> str | None:
    return (datetime.now(UTC) + timedelta(days)).isoformat() if days else None


def user_ids_in(file: Path) -> list[str]:
    """One on each line, as an editor or a spreadsheet saves a column, with or without a heading."""
    from coinslot.chassis.catalog import text_of

    try:
        text = text_of(sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes())
    except OSError as error:
        raise SetupError(f"Can't read {file}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise SetupError(f"{file} is not UTF-8 or UTF-16 text.") from None
    lines = enumerate(text.splitlines(), 1)
    cells = [(number, cell) for number, line in lines if (cell := line.strip().strip("\"',; \t"))]
    if cells and re.fullmatch(r"(user[ _]?)?ids?", cells[0][1], re.IGNORECASE):
        del cells[0]
    for number, cell in cells:
        if not re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", cell, re.IGNORECASE):
            raise SetupError(f"{file}, line {number}: {cell[:60]!r} is not one user id.")
    if not cells:
        raise SetupError(f"{file} has no user ids.")
    return [cell for _, cell in cells]
