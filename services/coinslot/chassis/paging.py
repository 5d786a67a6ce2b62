"""Cursors for lists that are ordered by one integer, newest first."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from coinslot.chassis.errors import Invalid

T = TypeVar("T")

DEFAULT_LIMIT = 50
_END = 2**63 - 1


@dataclass(frozen=True)
class Page:
    """Query `position < page.before`, descending, with `LIMIT page.rows_to_read`; then `cut`."""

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

    @property
    def rows_to_read(self) -> int:
        # The extra row tells whether there is another page.
        return self.limit + 1

    def cut(self, rows: Sequence[T], position: Callable[[T], int]) -> tuple[Sequence[T], str]:
        """The page's rows, and the cursor of the next page if there is one."""
        if len(rows) <= self.limit:
            return rows, ""
        last = position(rows[self.limit - 1])
        return rows[: self.limit], base64.urlsafe_b64encode(last.to_bytes(8)).decode().rstrip("=")
