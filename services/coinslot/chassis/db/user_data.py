"""A section of a user's export: the rows of one table that are theirs, read a page at a time."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction


class Section:
    """Only the named columns are exported, so that a secret added to the table later stays in.

    `owner` is the column with the user's id, if that is not the table's `user_id`. For a column
    of a parent table, `via` is this table's column with the parent's `id`.
    """

    def __init__(
        self,
        table: sa.Table,
        columns: str,
        *computed: sa.Label[Any],
        owner: sa.Column[Any] | None = None,
        via: str = "",
        page_rows: int = 500,
    ) -> None:
        self.table = table
        self.columns: list[sa.Column[Any] | sa.Label[Any]] = [
            table.c[name] for name in columns.split()
        ]
        self.columns += computed
        self._owner = table.c.user_id if owner is None else owner
        self._source: sa.FromClause = table
        if via:
            self._source = table.join(self._owner.table, table.c[via] == self._owner.table.c.id)
        # A table with neither has at most one row for each user.
        keys = [table.c.position] if "position" in table.c else list(table.primary_key)
        self._keys = keys or [self._owner]
        self._page_rows = page_rows

    async def read(
        self, tx: Transaction, user_id: UUID, after: Sequence[str]
    ) -> tuple[list[str], list[str]]:
        """A page of rows as JSON, and the `after` of the next page: empty after the last."""
        pairs = (
            part for column in self.columns for part in (sa.cast(column.name, sa.Text), column)
        )
        values = [sa.func.json_build_object(*pairs), *self._keys]
        query = (
            sa.select(*(sa.cast(value, sa.Text).label(None) for value in values))
            .select_from(self._source)
            .where(self._owner == _typed(str(user_id), self._owner))
            .order_by(*self._keys)
            .limit(self._page_rows)
        )
        if after:
            query = query.where(sa.tuple_(*self._keys) > sa.tuple_(*map(_typed, after, self._keys)))
        rows = (await tx.execute(query)).all()
        return [row[0] for row in rows], list(rows[-1][1:]) if len(rows) == self._page_rows else []


def _typed(text: str, like: sa.Column[Any]) -> sa.Cast[Any]:
    return sa.cast(sa.literal(text, sa.Text), like.type)
