"""Writes CSV in which users' text stays text when a spreadsheet opens it."""

import csv
import io
from collections.abc import Iterable
from decimal import Decimal

Cell = str | int | float | Decimal | None

# A spreadsheet runs a cell that begins with one of these, or with its full-width form.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def as_csv(rows: Iterable[Iterable[Cell]]) -> str:
    """None is an empty cell. Text that looks like a formula gets a leading apostrophe."""
    out = io.StringIO()
    csv.writer(out).writerows(map(_written, row) for row in rows)
    return out.getvalue()


def _written(cell: Cell) -> str:
    if cell is None:
        return ""
    if isinstance(cell, str):
        return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell
    # With no exponent and no trailing zeros.
    return f"{Decimal(str(cell)).normalize():f}"
