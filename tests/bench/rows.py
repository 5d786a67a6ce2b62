"""A line of the table, and a fair way to take its two figures."""

import statistics
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """The target bounds `measured / baseline`; with no baseline, `measured` itself."""

    path: str
    unit: str
    measured: float
    baseline: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    def cells(self):
        value = self.measured / self.baseline if self.baseline else self.measured
        bound = f"≥ {self.at_least:g}" if self.at_most is None else f"≤ {self.at_most:g}"
        met = value >= self.at_least if self.at_most is None else value <= self.at_most
        return (
            self.path,
            self._figure(self.measured),
            self._figure(self.baseline) if self.baseline else "",
            f"{value:.2f}" if self.baseline else "",
            bound if self.baseline else f"{bound} {self.unit}",
            "yes" if met else "NO",
        )

    def _figure(self, value):
        return f"{value:,.0f} {self.unit}" if value >= 100 else f"{value:.3g} {self.unit}"


async def alternately(*trials, rounds=5):
    """The median of each trial. They take turns, so that a slow spell hits all of them alike."""
    results = [[await trial() for trial in trials] for _ in range(1 + rounds)]
    # The first round warms caches and connections.
    return [statistics.median(column) for column in zip(*results[1:], strict=True)]
