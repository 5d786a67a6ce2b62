"""What credit was spent on, as told by the reason of its charge, and what that cost."""

from decimal import Decimal
from typing import NamedTuple, Self

from coinslot.catalog import Catalog
from coinslot.catalog.backends import Offer


class Item(NamedTuple):
    kind: str
    backend: str = ""
    name: str = ""

    @classmethod
    def of(cls, reason: str) -> Self:
        """The reasons are those that `rollup.py` keeps apart."""
        if reason.startswith("proxy:"):
            _, backend, name = reason.split(":", 2)
            return cls("route" if " /" in name else "model", backend, name)
        if reason == "gpu_session":
            return cls("session")
        first_word, _, name = reason.partition(" ")
        return cls({"Task": "task", "Video": "editor"}.get(first_word, "other"), name=name)

    def cost_of_one(self, catalog: Catalog, unit: str) -> Decimal | None:
        """The item's own `cost` for one unit, or else the unit's."""
        offer = self._offer(catalog, unit)
        if offer and offer.cost is not None:
            return offer.cost
        return catalog.units[unit].cost if unit in catalog.units else None

    def _offer(self, catalog: Catalog, unit: str) -> Offer | None:
        """None if the catalog no longer has the item, or now prices it in another unit."""
        if backend := catalog.backends.get(self.backend):
            offer = backend.models.get(self.name) or backend.routes.get(self.name)
            return offer if backend.unit == unit else None
        task = catalog.tasks.get(self.name) if self.kind == "task" else None
        return task if task and task.unit == unit else None
