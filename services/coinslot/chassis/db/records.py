"""Runs a statement and gives its rows as typed records, so that no bare row leaves a store."""

import dataclasses
import functools
import typing
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, TypeAlias, TypeVar

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction

R = TypeVar("R")

# A row by column name, from SQLAlchemy or straight from the driver.
Columns: TypeAlias = Mapping[Any, Any]
# A dataclass whose fields are named after columns, or a function that builds a record from a row.
Shape: TypeAlias = type[R] | Callable[[Columns], R]


def from_row(shape: Shape[R], row: Columns) -> R:
    """Columns that the dataclass has no field for are ignored. An enum field is converted."""
    if not isinstance(shape, type):
        return shape(row)
    names, enums = _fields(shape)
    values = {name: row[name] for name in names}
    for name, enum in enums:
        if values[name] is not None:
            values[name] = enum(values[name])
    return typing.cast(R, shape(**values))


async def fetch_all(
    tx: Transaction, shape: Shape[R], statement: sa.Executable, **parameters: object
) -> list[R]:
    rows = await tx.execute(statement, parameters)
    return [from_row(shape, row) for row in rows.mappings()]


async def fetch_first(
    tx: Transaction, shape: Shape[R], statement: sa.Executable, **parameters: object
) -> R | None:
    row = (await tx.execute(statement, parameters)).mappings().first()
    return None if row is None else from_row(shape, row)


async def fetch_one(
    tx: Transaction, shape: Shape[R], statement: sa.Executable, **parameters: object
) -> R:
    """For a statement that must give exactly one row. Anything else is a bug, and raises."""
    return from_row(shape, (await tx.execute(statement, parameters)).mappings().one())


@functools.cache
def _fields(shape: Any) -> tuple[list[str], list[tuple[str, type[Enum]]]]:
    """The names of a dataclass's fields, and those that hold an enum or an optional one."""
    hints = typing.get_type_hints(shape)
    names = [field.name for field in dataclasses.fields(shape)]
    enums = [
        (name, kind)
        for name in names
        for kind in (hints[name], *_optional(hints[name]))
        if isinstance(kind, type) and issubclass(kind, Enum)
    ]
    return names, enums


def _optional(hint: object) -> tuple[object, ...]:
    members = typing.get_args(hint)
    return members if type(None) in members else ()
