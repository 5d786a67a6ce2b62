"""What a card can hold. `templates/blocks.html` has a macro for each, named as its class is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from google.protobuf.timestamp_pb2 import Timestamp

from coinslot.console.ui.cells import Cell, Tone, Value
from coinslot.console.ui.charts import Chart

Row = Mapping[str, Value]


@dataclass(frozen=True)
class Table:
    """A row's keys are the columns' headings. The column `""` is for buttons."""

    rows: Sequence[Row]
    # What to do next, shown in place of no rows.
    empty: str
    # None for a table that is not paged, and empty on the last page.
    next_cursor: str | None = None


@dataclass(frozen=True)
class Facts:
    """Named values. Those that are empty are left out."""

    values: Row


@dataclass(frozen=True)
class Figure:
    label: str
    value: Cell
    note: Value = None


@dataclass(frozen=True)
class Figures:
    figures: Sequence[Figure]


@dataclass(frozen=True)
class Notice:
    text: str
    tone: Tone = ""
    href: str = ""


@dataclass(frozen=True)
class Remark:
    """Small print."""

    value: Value


@dataclass(frozen=True)
class Message:
    author: str
    text: str
    sent_at: Timestamp
    ours: bool


Block = Table | Facts | Figures | Chart | Notice | Remark | Message
