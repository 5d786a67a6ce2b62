"""Each unit's figures, from the sums of the journal. Nothing here does I/O."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from coinslot.api.reports.v1 import reports_pb2 as pb
from coinslot.billing_ledger.reports.items import Item
from coinslot.billing_ledger.reports.sums import DayOfUse, Outstanding, UserUse
from coinslot.catalog import Catalog


@dataclass(frozen=True)
class Use:
    catalog: Catalog
    day_count: int
    rows: Sequence[DayOfUse]
    heaviest: Sequence[UserUse]
    outstanding: Sequence[Outstanding]

    def units(self) -> list[pb.UnitReport]:
        named = {row.unit for row in self.rows} | {row.unit for row in self.outstanding}
        former = sorted(named - self.catalog.units.keys())
        return [self._unit(unit) for unit in (*self.catalog.units, *former)]

    def known_cost(self) -> Decimal:
        return sum((self._cost(row) or Decimal() for row in self.rows), Decimal())

    def _unit(self, unit: str) -> pb.UnitReport:
        rows = [row for row in self.rows if row.unit == unit]
        by_item = defaultdict(list)
        by_day: list[list[DayOfUse]] = [[] for _ in range(self.day_count)]
        for row in rows:
            by_item[Item.of(row.item)].append(row)
            by_day[row.day].append(row)
        items = [
            pb.ItemUse(
                **item._asdict(),
                used=_used(of_item),
                refunded=_refunded(of_item),
                cost=self._total_cost(of_item),
            )
            for item, of_item in sorted(by_item.items())
        ]
        cost = self._total_cost(rows)
        amounts = {o.kind: float(o.amount_milli / 1000) for o in self.outstanding if o.unit == unit}
        return pb.UnitReport(
            unit=unit,
            used=_used(rows),
            refunded=_refunded(rows),
            cost=cost,
            daily_used=map(_used, by_day),
            daily_cost=() if cost is None else (self._total_cost(day) or 0 for day in by_day),
            items=sorted(items, key=lambda item: -item.used),
            heaviest_users=(
                pb.UserUse(user_id=str(user.user_id), used=float(user.used_milli / 1000))
                for user in self.heaviest
                if user.unit == unit
            ),
            outstanding=pb.Outstanding(**amounts),
        )

    def _total_cost(self, rows: Sequence[DayOfUse]) -> float | None:
        total = Decimal()
        for row in rows:
            if (cost := self._cost(row)) is None:
                return None
            total += cost
        return float(total)

    def _cost(self, row: DayOfUse) -> Decimal | None:
        """A refund doesn't lower the cost: the work was done."""
        if not row.used_milli:
            return Decimal()
        of_one = Item.of(row.item).cost_of_one(self.catalog, row.unit)
        return None if of_one is None else of_one * row.used_milli / 1000


def _used(rows: Sequence[DayOfUse]) -> float:
    return float(sum(row.used_milli for row in rows) / 1000)


def _refunded(rows: Sequence[DayOfUse]) -> float:
    return float(sum(row.refunded_milli for row in rows) / 1000)
