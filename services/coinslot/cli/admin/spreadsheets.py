"""Reads a CSV file as spreadsheets save it, one row at a time."""

import codecs
import csv
import io
import itertools
import re
import shutil
import sys
import tempfile
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from coinslot.chassis.errors import SetupError

_SEPARATORS = ",;\t|"
# How far down the header may be.
_HEADER_LINES = 50
_MAX_LINE_LENGTH = 1_000_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Sheet:
    # As `column_name` gives them. Empty if the file has no header.
    columns: list[str]
    # Each row that is not empty, with the number of its first line. Cells are trimmed.
    rows: Iterator[tuple[int, list[str]]]


def column_name(heading: str) -> str:
    """`Tier Ends`, `tier-ends` and `tierEnds` are all `tierends`."""
    return re.sub(r"[\W_]", "", heading.lower())


@contextmanager
def open_sheet(file: Path, key_columns: Collection[str]) -> Iterator[Sheet]:
    """The header is the first line that names a key column. The file `-` is standard input."""
    with ExitStack() as opened:
        try:
            source = sys.stdin.buffer if str(file) == "-" else opened.enter_context(file.open("rb"))
            # Finding the encoding takes a pass of its own, and a pipe can be read only once.
            copy = opened.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(source, copy)
        except OSError as error:
            raise SetupError(f"Can't read {file}: {error.strerror}.") from None
        encoding = _encoding(file, copy)
        copy.seek(0)
        text = opened.enter_context(io.TextIOWrapper(copy, encoding, errors="replace"))
        yield _sheet(file, _lines(file, text), {column_name(name) for name in key_columns})


def _encoding(file: Path, raw: IO[bytes]) -> str:
    raw.seek(0)
    start = raw.read(64)
    if start.startswith(_WORKBOOKS):
        raise SetupError(f"{file} is a workbook. Save it as CSV.")
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8"
    if b"\0" in start:
        return "utf-16-le" if start.index(b"\0") % 2 else "utf-16-be"
    raw.seek(0)
    try:
        for _ in codecs.iterdecode(iter(lambda: raw.read(2**16), b""), "utf-8"):
            pass
    except UnicodeDecodeError:
        # The encoding of Excel's plain "CSV" on Windows, in Western Europe and the Americas.
        return "cp1252"
    return "utf-8"


def _lines(file: Path, text: IO[str]) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE_LENGTH), ""), 1):
        if len(line) == _MAX_LINE_LENGTH:
            raise SetupError(f"{file}, line {number}: it has {_MAX_LINE_LENGTH:,} characters.")
        if "\0" in line or "\ufffd" in line:
            raise SetupError(f"{file}, line {number}: this is not text. Save it as CSV in UTF-8.")
        # Ctrl-Z is how DOS programs end a file.
        yield unicodedata.normalize("NFC", line.translate(_INVISIBLE).removesuffix("\x1a"))


def _sheet(file: Path, lines: Iterator[str], key_columns: set[str]) -> Sheet:
    head, separators = list(itertools.islice(lines, _HEADER_LINES)), _SEPARATORS
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\W*', head[0], re.IGNORECASE)):
        head[0], separators = "\n", declared[1]
    for index, line in enumerate(head):
        readings = {mark: _headings(line, mark) for mark in separators}
        if fitting := [mark for mark in separators if key_columns.intersection(readings[mark])]:
            mark = max(fitting, key=lambda mark: len(readings[mark]))
            body = itertools.chain(head[index + 1 :], lines)
            rows = _rows(file, body, mark, lines_before=index + 1)
            # Files that were joined repeat their header.
            columns = readings[mark]
            return Sheet(columns, (row for row in rows if not _is_header(row[1], columns)))
    mark = max(separators, key="".join(head).count)
    return Sheet([], _rows(file, itertools.chain(head, lines), mark, lines_before=0))


def _headings(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), [])
    return [column_name(cell) for cell in cells]


def _is_header(cells: list[str], columns: list[str]) -> bool:
    return len(cells) == len(columns) and all(
        column_name(cell) == name for cell, name in zip(cells, columns, strict=True)
    )


def _rows(
    file: Path, lines: Iterable[str], separator: str, lines_before: int
) -> Iterator[tuple[int, list[str]]]:
    # A space after a closing quote is harmless, but the strict reader would refuse it.
    padding = re.compile(rf'" +(?={re.escape(separator)}|$)')
    unpadded = (padding.sub('"', line) for line in lines)
    reader = csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True)
    line = lines_before + 1
    try:
        for row in reader:
            if any(cells := [_trimmed(cell) for cell in row]):
                yield line, cells
            line = lines_before + reader.line_num + 1
    except csv.Error as error:
        raise SetupError(f"{file}, line {line}: a quote is out of place ({error}).") from None


def _trimmed(cell: str) -> str:
    """`="007"` is how exports stop a spreadsheet from taking text for a number."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
