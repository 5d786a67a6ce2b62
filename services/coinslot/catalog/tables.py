"""What the catalog's tables are made of, and how they report every mistake in one reading.

A table that refers to a unit, a tier or a switch declares the key as `UnitName`, `TierName` or
`SwitchName`. Those are checked against the file's own names, even if other tables are wrong. A rule
that spans the keys of one table goes in the table's `mistakes`.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import date, time
from decimal import Decimal
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

# A TOML file as it was read, before any check. It is pydantic's validation context.
Document = Mapping[str, Any]


class Mistake(NamedTuple):
    # Dotted, and relative to the table that reports it. Empty for the table as a whole.
    key: str
    cause: str


class Mistakes(ValueError):
    """Carries several mistakes out of one validator, which can raise only once."""

    def __init__(self, found: list[Mistake]) -> None:
        super().__init__("; ".join(mistake.cause for mistake in found))
        self.found = found


def refuse(mistakes: Iterable[Mistake]) -> None:
    if found := list(mistakes):
        raise Mistakes(found)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)

    def mistakes(self) -> Iterator[Mistake]:
        """Mistakes that involve several keys. Called once each key is valid by itself."""
        yield from ()

    @model_validator(mode="after")
    def _has_no_mistakes(self) -> Self:
        refuse(self.mistakes())
        return self


def table_in(document: Document | None, name: str) -> Document:
    """A table of the unchecked file. It is empty if it is absent, or is no table."""
    table = (document or {}).get(name)
    return {key.strip(): value for key, value in table.items()} if isinstance(table, dict) else {}


def repeats(document: Document, table: str, *keys: str) -> Iterator[tuple[str, str, object]]:
    """Each entry with a value under `keys` that an earlier entry has: both names, and the value."""
    owners: dict[object, str] = {}
    entries = table_in(document, table)
    for name in entries:
        for given in (table_in(entries, name).get(key) for key in keys):
            for value in given if isinstance(given, list) else [given]:
                clean = value.strip() if isinstance(value, str) else value
                if isinstance(clean, str | int) and owners.setdefault(clean, name) != name:
                    yield name, owners[clean], clean


def _name(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name):
        raise ValueError("a name must be a lower-case letter, then up to 63 more, digits or _")
    return name


def _with_unit(value: object) -> object:
    # A bare 20 would be 20 bytes, which nobody means.
    if value and not re.search(r"[A-Za-z]", str(value)):
        raise ValueError('needs a unit, as in "20 GB"')
    return value


def _declared_in(
    table: str, noun: str, counts: Callable[[object], bool] = lambda _: True
) -> AfterValidator:
    def check(name: str, info: ValidationInfo) -> str:
        declared = table_in(info.context, table)
        if info.context is not None and not (name in declared and counts(declared[name])):
            raise ValueError(f"there is no {noun} named {name}")
        return name

    return AfterValidator(check)


def _as_json(value: object) -> object:
    """The file's fractions are read as decimals, which JSON doesn't have."""
    match value:
        case Decimal() if not value.is_finite():
            raise ValueError("must hold no inf or nan")
        case date() | time():
            raise ValueError("must hold no date or time; put it in quotes")
        case dict():
            return {key: _as_json(item) for key, item in value.items()}
        case list():
            return [_as_json(item) for item in value]
    return float(value) if isinstance(value, Decimal) else value


Name = Annotated[str, AfterValidator(_name)]
# Values that the operator fixes in a request to another server.
JsonTable = Annotated[dict[str, Any], BeforeValidator(_as_json)]
UnitName = Annotated[str, _declared_in("units", "unit")]
TierName = Annotated[str, _declared_in("tiers", "tier")]
# A feature that is true or false.
SwitchName = Annotated[str, _declared_in("features", "switch", lambda v: isinstance(v, bool))]
Size = Annotated[ByteSize, BeforeValidator(_with_unit)]
Amount = Annotated[Decimal, Field(ge=0, le=10**12, decimal_places=3)]
# Money that the operator pays, which may be a tiny fraction of a cent.
Cost = Annotated[Decimal, Field(ge=0, le=10**9, decimal_places=12)]


def milli(amount: Decimal) -> int:
    return int(amount * 1000)
