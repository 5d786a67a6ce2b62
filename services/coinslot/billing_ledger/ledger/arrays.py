"""Statements that take an array for each column, so that one text fits any number of rows."""

from collections.abc import Iterable, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, Insert, insert

Parameters = dict[str, Any]
Query = sa.Select[*tuple[Any, ...]]


def array_of(column: sa.Column[Any]) -> sa.BindParameter[Sequence[Any]]:
    return sa.bindparam(f"all_{column.name}", type_=ARRAY(column.type, dimensions=1))


def arrays(names: Iterable[str], rows: Iterable[Sequence[Any]]) -> Parameters:
    """The parameters that carry one or more rows, each with a value for each name."""
    columns = zip(*rows, strict=True)
    return {f"all_{name}": column for name, column in zip(names, columns, strict=True)}


def for_each_key(query: Query, *key: sa.Column[Any]) -> Query:
    """The query's rows for each value of these columns that `arrays` carries.

    It is one index lookup for each. Given a plain join, the planner scans the whole table for as
    long as it believes that the table is small.
    """
    arrays_of_key = sa.func.unnest(*map(array_of, key))
    asked = arrays_of_key.table_valued(*(column.name for column in key)).render_derived()
    matching = query.where(*(column == asked.c[column.name] for column in key))
    # The offset keeps the planner from turning this back into a plain join.
    found = matching.offset(sa.literal_column("0")).lateral()
    return sa.select(found).select_from(asked.join(found, sa.true()))


def insert_arrays(table: sa.Table, *names: str) -> Insert:
    names = names or tuple(column.name for column in table.c if column.server_default is None)
    rows = (
        sa.func.unnest(*(array_of(table.c[name]) for name in names))
        .table_valued(*names, with_ordinality="place")
        .render_derived()
    )
    in_order = sa.select(*(rows.c[name] for name in names)).order_by(rows.c.place)
    return insert(table).from_select(names, in_order)
