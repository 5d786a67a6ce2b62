"""Keyset paging, for lists that are ordered by one integer, highest first."""

import base64
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import R, Shape, from_row
from coinslot.chassis.errors import Invalid

DEFAULT_LIMIT = 50
_END = 2**63 - 1


@dataclass(frozen=True)
class Page:
    """The page that a request asks for: up to `limit` rows whose position is below `before`."""

    before: int
    limit: int

    @classmethod
    def of(cls, cursor: str, limit: int) -> "Page":
        try:
            raw = base64.urlsafe_b64decode(cursor + "=") if cursor else _END.to_bytes(8)
        except ValueError:
            raw = b""
        if len(raw) != 8:
            raise Invalid("cursor is not one that this list gave out.", field="cursor")
        return cls(int.from_bytes(raw, signed=True), limit or DEFAULT_LIMIT)

    async def fetch(
        self,
        tx: Transaction,
        shape: Shape[R],
        query: sa.Select[*tuple[Any, ...]],
        position: sa.ColumnElement[int],
    ) -> tuple[list[R], str]:
        """This page of an unordered query, and the next page's cursor: empty after the last."""
        query = query.add_columns(position.label("page_position")).where(position < self.before)
        # The extra row tells whether there is another page.
        found = await tx.execute(query.order_by(position.desc()).limit(self.limit + 1))
        rows = found.mappings().all()
        records = [from_row(shape, row) for row in rows[: self.limit]]
        if len(rows) <= self.limit:
            return records, ""
        last: int = rows[self.limit - 1]["page_position"]
        return records, base64.urlsafe_b64encode(last.to_bytes(8)).decode().rstrip("=")
