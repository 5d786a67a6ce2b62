"""Prints a reply: as a table for people, or with `--json` as it came."""

import json
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer

Reply = dict[str, Any]

AsJson = Annotated[bool, typer.Option("--json", help="Print the reply as JSON.")]
Limit = Annotated[int, typer.Option(min=1, max=500, help="How many to list.")]
Cursor = Annotated[str | None, typer.Option(help="Go on from an earlier page.")]


def table(reply: Reply, key: str, columns: Sequence[str], as_json: bool = False) -> None:
    """The list `reply[key]`, with a column for each of the named fields."""
    if as_json:
        return done(reply, "", as_json)
    if not reply[key]:
        return typer.echo(f"No {key.replace('_', ' ')}.")
    heading = [name.replace("_", " ").upper() for name in columns]
    _aligned([heading, *([_cell(name, row.get(name)) for name in columns] for row in reply[key])])
    if cursor := reply.get("next_cursor"):
        typer.echo(f"There are more: --cursor={printable(cursor)}", err=True)
    return None


def record(reply: Reply, as_json: bool = False) -> None:
    """One object, with a line for each field."""
    if as_json:
        done(reply, "", as_json)
    else:
        _aligned([name.replace("_", " "), _cell(name, value)] for name, value in reply.items())


def done(reply: Reply, sentence: str, as_json: bool = False) -> None:
    """Print the result of a command that changed something."""
    typer.echo(json.dumps(reply, indent=2) if as_json else printable(sentence))


def printable(text: str) -> str:
    """Users' text must not steer the terminal, so its control characters are spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _cell(name: str, value: object) -> str:
    match value:
        case None | "" | []:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.15g}"
        case str() if name.endswith("_at"):
            return printable(value[:19].replace("T", " "))
        case list():
            return ", ".join(_cell(name, item) for item in value)
        case dict():
            return printable(json.dumps(value, ensure_ascii=False))
    return printable(str(value))


def _aligned(rows: Iterable[Sequence[str]]) -> None:
    """Nothing is cut or wrapped, so that an id can be copied and a line found with grep."""
    from rich.cells import cell_len, set_cell_size

    rows = list(rows)
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        typer.echo("  ".join(map(set_cell_size, row, widths)).rstrip())
