"""A bar for each day of a period, and a line for the period before. The template draws SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import zip_longest

from coinslot.console.ui.cells import amount


@dataclass(frozen=True)
class Bar:
    """From the top of a chart that is 100 high."""

    y: float
    height: float
    description: str


@dataclass(frozen=True)
class Chart:
    title: str
    unit: str
    first_day: date
    values: Sequence[float]
    earlier: Sequence[float]

    @property
    def top(self) -> float:
        return _round_above(max([0, *self.values, *self.earlier])) or (0 if self.bottom else 1)

    @property
    def bottom(self) -> float:
        """Below zero when a day's refunds were more than its sales."""
        return -_round_above(-min([0, *self.values, *self.earlier]))

    @property
    def scale(self) -> list[str]:
        top, bottom = self.top, self.bottom
        return [amount(value).text for value in (top, (top + bottom) / 2, bottom)]

    @property
    def days(self) -> list[str]:
        last = len(self.values) - 1
        return [self._day(index) for index in sorted({0, last // 2, last})]

    @property
    def bars(self) -> list[Bar]:
        zero, *ends = self._heights([0, *self.values])
        pairs = zip_longest(self.values, self.earlier[: len(self.values)], fillvalue=0)
        return [
            Bar(
                min(zero, end),
                round(abs(zero - end), 2),
                f"{self._day(index)}: {amount(value).text} {self.unit}"
                f" (period before: {amount(before).text})",
            )
            for index, (end, (value, before)) in enumerate(zip(ends, pairs, strict=True))
        ]

    @property
    def line(self) -> str:
        return " ".join(f"{x + 0.5},{y}" for x, y in enumerate(self._heights(self.earlier)))

    def _heights(self, values: Sequence[float]) -> list[float]:
        top, bottom = self.top, self.bottom
        return [round(100 * (top - value) / (top - bottom), 2) for value in values]

    def _day(self, index: int) -> str:
        day = self.first_day + timedelta(days=index)
        return f"{day.day} {day:%b}"


def _round_above(value: float) -> float:
    """The least number that is round, has a round half, and is at least `value`."""
    if value <= 0:
        return 0
    power = 10.0 ** math.floor(math.log10(value))
    return next(
        step * power for step in (1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10, 20) if step * power >= value
    )
