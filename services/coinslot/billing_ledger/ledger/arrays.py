"""Statements that take an array for each column, so that one text fits any number of rows."""

from collections.abc import Iterable, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, Insert, insert

Parameters = dict[str, Any]


def array_of(column: sa.Column[Any]) -> sa.BindParameter[Sequence[Any]]:
    return sa.bindparam(f"all_{column.name}", type_=ARRAY(column.type, dimensions=1))


def arrays(names: Iterable[str], rows: Iterable[Sequence[Any]]) -> Parameters:
    """The parameters that carry one or more rows, each with a value for each name."""
    columns = zip(*rows, strict=True)
    return {f"all_{name}": column for name, column in zip(names, columns, strict=True)}


def unnest(table: sa.Table, *names: str) -> sa.TableValuedAlias:
    """The rows that `arrays` carries, as a table with these of `table`'s columns."""
    parameters = (array_of(table.c[name]) for name in names)
    return sa.func.unnest(*parameters).table_valued(*names).render_derived()


def insert_arrays(table: sa.Table, *names: str) -> Insert:
    names = names or tuple(column.name for column in table.c if column.server_default is None)
    rows = (
        sa.func.unnest(*(array_of(table.c[name]) for name in names))
        .table_valued(*names, with_ordinality="place")
        .render_derived()
    )
    in_order = sa.select(*(rows.c[name] for name in names)).order_by(rows.c.place)
    return insert(table).from_select(names, in_order)
