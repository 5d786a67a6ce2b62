"""Statements that take their rows as arrays, so that one text fits any number of rows."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, Insert, array, insert

from coinslot.billing_ledger.ledger.rules.account import AccountKey

Parameters = dict[str, Any]
Query = sa.Select[*tuple[Any, ...]]


def array_of(column: sa.Column[Any], prefix: str = "all") -> sa.BindParameter[Sequence[Any]]:
    """Enums and JSON are given as text, so that SQLAlchemy need not convert each element."""
    element = sa.Text() if isinstance(column.type, sa.Enum | sa.JSON) else column.type
    return sa.bindparam(f"{prefix}_{column.name}", type_=ARRAY(element, dimensions=1))


def arrays(names: Iterable[str], rows: Iterable[Sequence[Any]], prefix: str = "all") -> Parameters:
    """The parameters that carry one or more rows, each with a value for each name."""
    columns = zip(*rows, strict=True)
    return {f"{prefix}_{name}": column for name, column in zip(names, columns, strict=True)}


def key_arrays(keys: Collection[AccountKey]) -> Parameters:
    return {"all_user_id": [key.user_id for key in keys], "all_unit": [key.unit for key in keys]}


def for_each_key(query: Query, *key: sa.Column[Any], prefix: str = "all") -> Query:
    """The query's rows for each value of these columns that `arrays` carries.

    It is one index lookup for each. Given a plain join, the planner scans the whole table for as
    long as it believes that the table is small. Two uses in one statement may differ in `prefix`.
    """
    arrays_of_key = sa.func.unnest(*(array_of(column, prefix) for column in key))
    asked = arrays_of_key.table_valued(*(column.name for column in key)).render_derived()
    matching = query.where(*(column == asked.c[column.name] for column in key))
    # The offset keeps the planner from turning this back into a plain join.
    found = matching.offset(sa.literal_column("0")).lateral()
    return sa.select(found).select_from(asked.join(found, sa.true()))


def insert_arrays(table: sa.Table, names: Sequence[str] = (), prefix: str = "all") -> Insert:
    names = names or _written_columns(table)
    rows = _unnested(table, names, prefix)
    in_order = sa.select(*(rows.c[name] for name in names)).order_by(rows.c.place)
    return insert(table).from_select(names, in_order)


def update_arrays(table: sa.Table, names: Sequence[str], prefix: str) -> sa.Update:
    """Sets these columns of the rows whose primary key is among them."""
    rows = _unnested(table, names, prefix)
    # Unlike a plain `=`, this can't be a hash join over the whole table: see `for_each_key`.
    matches = (key == sa.any_(array([rows.c[key.name]])) for key in table.primary_key)
    changed = (column for column in table.c if column.name in names and not column.primary_key)
    new = {column: rows.c[column.name].cast(column.type) for column in changed}
    return table.update().where(*matches).values(new)


def insert_json(table: sa.Table) -> Insert:
    """Its parameter has the table's name, and is a JSON array with an object for each row.

    For a wide table, that takes far less time to encode than an array for each column.
    """
    names = _written_columns(table)
    given = sa.bindparam(table.name, type_=sa.Text).cast(sa.JSON)
    rows = sa.func.json_populate_recordset(
        sa.literal_column(f"NULL::{table.name}"), given
    ).table_valued(*names, with_ordinality="ordinality")
    in_order = sa.select(*(rows.c[name] for name in names)).order_by(rows.c.ordinality)
    return insert(table).from_select(names, in_order)


def _unnested(table: sa.Table, names: Sequence[str], prefix: str) -> sa.TableValuedAlias:
    columns = sa.func.unnest(*(array_of(table.c[name], prefix) for name in names))
    return columns.table_valued(*names, with_ordinality="place").render_derived()


def _written_columns(table: sa.Table) -> tuple[str, ...]:
    return tuple(column.name for column in table.c if column.server_default is None)
