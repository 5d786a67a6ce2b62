"""Turns a file of users into the API's rows, and keeps them on disk so that memory stays flat."""

import difflib
import itertools
import json
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coinslot.chassis.errors import SetupError
from coinslot.chassis.security import emails
from coinslot.cli.admin import cells
from coinslot.cli.admin.cells import BadCell, DateOrder, DecimalMark
from coinslot.cli.admin.spreadsheets import column_name, open_sheet

Row = dict[str, Any]

_TEXT_COLUMNS = ("email", "provider", "subject", "tier", "stripe_customer")
_ALIASES = {
    "emailaddress": "email",
    "stripecustomerid": "stripe_customer",
    "tierendsat": "tier_ends",
}
_MAX_CELL_LENGTH = 320
# The API takes no later year, and other systems write 9999-12-31 for "never".
_NEVER_YEAR = 9000
_TABLES = """
    CREATE TABLE rows (line INTEGER PRIMARY KEY, row TEXT);
    CREATE TABLE keys (key TEXT PRIMARY KEY, line INTEGER) WITHOUT ROWID;
    CREATE TABLE faults (line INTEGER PRIMARY KEY, cause TEXT);
"""


class BadRow(Exception):
    """The cause, as a sentence."""


@dataclass(frozen=True)
class Formats:
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None


class ImportFile:
    def __init__(self, store: sqlite3.Connection, units: Collection[str], formats: Formats) -> None:
        self._store = store
        self._units = units
        self._formats = formats
        self.ignored_columns: list[str] = []
        self.repeated_rows = 0
        self.tiers_left_to_stripe = 0

    def batches(self, size: int) -> Iterator[tuple[list[int], list[Row]]]:
        """The rows that could be read, with their lines."""
        cursor = self._store.execute("SELECT line, row FROM rows ORDER BY line")
        while batch := cursor.fetchmany(size):
            yield [line for line, _ in batch], [json.loads(row) for _, row in batch]

    def add_fault(self, line: int, cause: str) -> None:
        self._store.execute("INSERT INTO faults VALUES (?, ?)", (line, cause))

    def faults(self) -> Iterator[tuple[int, str]]:
        return self._store.execute("SELECT line, cause FROM faults ORDER BY line")

    def read(self, file: Path) -> None:
        with open_sheet(file, ["email", "email_address", "subject"]) as sheet:
            if not sheet.columns:
                raise SetupError(f"{file} has no header with the column email or subject.")
            columns = self._columns(file, sheet.columns)
            for line, values in sheet.rows:
                try:
                    self._keep(line, self._row(_named(columns, values)))
                except BadRow as fault:
                    self.add_fault(line, str(fault))

    def _columns(self, file: Path, headings: list[str]) -> list[str | None]:
        """Each heading's column: None if it is ignored, and empty if it has no name."""
        names = (*_TEXT_COLUMNS, "tier_ends", *self._units)
        known = _ALIASES | {column_name(name): name for name in names}
        columns = [heading and known.get(heading) for heading in headings]
        if twice := [name for name in names if columns.count(name) > 1]:
            raise SetupError(f"{file} has the column {twice[0]} twice.")
        self.ignored_columns = [name for name in headings if name and name not in known]
        missing = [heading for heading, name in known.items() if name not in columns]
        for heading in self.ignored_columns:
            # Ignoring a misspelt column would lose everyone's balance without a word.
            for near in difflib.get_close_matches(heading, missing, 1, cutoff=0.85):
                raise SetupError(
                    f"{file} has a column {heading}. Name it {known[near]}, or drop it."
                )
        return columns

    def _row(self, named: dict[str, str]) -> Row:
        row: Row = {"credits": {}}
        for column, text in named.items():
            try:
                self._read_cell(row, column, text)
            except BadCell as fault:
                raise BadRow(f"{column} {text[:60]!r} {fault}.") from None
        # A tier with no end would outlast the subscription that pays for it.
        if {"tier", "stripe_customer"} <= named.keys() and "tier_ends" not in named:
            del row["tier"]
            self.tiers_left_to_stripe += 1
        return row

    def _read_cell(self, row: Row, column: str, text: str) -> None:
        if len(text) > _MAX_CELL_LENGTH:
            raise BadCell(f"has more than {_MAX_CELL_LENGTH} characters")
        if column == "subject" and cells.is_scientific(text):
            raise BadCell("was rounded by the spreadsheet. Export it again, as text")
        if column in _TEXT_COLUMNS:
            row[column] = (
                text if column in ("subject", "stripe_customer", "email") else text.lower()
            )
        elif column != "tier_ends":
            # The API refuses what is beyond these bounds anyway, and JSON has no infinity.
            amount = max(min(float(cells.number(text, self._formats.decimal)), 1e15), -1)
            row["credits"] |= {column: amount} if amount else {}
        elif text.lower() != "never":
            ends_at = cells.end_time(text, self._formats.date_order)
            if ends_at.year < _NEVER_YEAR:
                row["tier_ends_at"] = ends_at.isoformat()

    def _keep(self, line: int, row: Row) -> None:
        keys = _keys(row)
        for column, key in keys.items():
            earlier = "SELECT line, row FROM keys JOIN rows USING (line) WHERE key = ?"
            for first_line, first in self._store.execute(earlier, (key,)):
                if _comparable(json.loads(first)) != _comparable(row):
                    raise BadRow(f"Line {first_line} has the same {column}, with other values.")
                self.repeated_rows += 1
                return
        self._store.execute("INSERT INTO rows VALUES (?, ?)", (line, json.dumps(row)))
        self._store.executemany(
            "INSERT INTO keys VALUES (?, ?)", [(k, line) for k in keys.values()]
        )


@contextmanager
def read(file: Path, units: Collection[str], formats: Formats) -> Iterator[ImportFile]:
    # With no name, SQLite uses a private temporary file, which is gone when it is closed.
    with closing(sqlite3.connect("")) as store:
        store.executescript(_TABLES)
        rows = ImportFile(store, units, formats)
        rows.read(file)
        yield rows


def _named(columns: list[str | None], values: list[str]) -> dict[str, str]:
    """A row's cells by column, without the empty ones."""
    pairs = list(itertools.zip_longest(columns, values, fillvalue=""))
    last_heading = max(index for index, column in enumerate(columns) if column != "")
    if any(values[last_heading + 1 :]):
        raise BadRow("The row has more cells than the header. A number with a comma needs quotes.")
    return {column: text for column, text in pairs if column and text not in ("", "NULL", r"\N")}


def _keys(row: Row) -> dict[str, str]:
    """The row's values that must be unique in the file, by column."""
    keys = {}
    if "email" in row:
        keys["email"] = emails.canonical(row["email"])
    if "subject" in row:
        keys["subject"] = f"{row.get('provider')} {row['subject']}"
    if "stripe_customer" in row:
        keys["stripe_customer"] = row["stripe_customer"]
    return {column: f"{column} {key}" for column, key in keys.items()}


def _comparable(row: Row) -> Row:
    return row | {"email": emails.canonical(row.get("email", ""))}
