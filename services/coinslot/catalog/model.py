"""The catalog as a whole."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from coinslot.catalog.backends import MAX_BACKENDS, Backend
from coinslot.catalog.features import FeatureDefaults, FeatureValue
from coinslot.catalog.modules import Module, Modules, missing_units, module_warnings
from coinslot.catalog.products import Currency, Product, repeated_store_ids, store_id_warnings
from coinslot.catalog.reserved_slots import ReservedSlots
from coinslot.catalog.tables import Amount, Cost, Document, Mistake, Name, Table, TierName, UnitName
from coinslot.catalog.tasks import MAX_TASKS, TaskEntry, task_warnings, with_default_storage
from coinslot.catalog.tiers import Beta, Tier, Trial, repeated_ranks, shortfalls
from coinslot.chassis.errors import Invalid

MAX_UNITS = 50

# The rules that span tables. They read the unchecked file, so that no other mistake hides theirs.
RULES: tuple[Callable[[Document], Iterator[Mistake]], ...] = (
    missing_units,
    repeated_ranks,
    repeated_store_ids,
)


class Unit(Table):
    label: str
    period: Literal["day", "week", "month", "year"] = "month"
    # A user whose balance falls to this is told that it is low.
    low_at: Annotated[Decimal, Field(gt=0, le=10**12, decimal_places=3)] | None = None
    # What one unit costs the operator.
    cost: Cost | None = None


class Catalog(Table):
    modules: Modules = frozenset(Module)
    default_tier: TierName
    # How much of a higher tier's allowance an upgrade gives for the rest of the period.
    upgrade_allowance: Literal["full", "prorated"] = "full"
    # The currency of every `cost`. Unset is that of the products' prices, if they all have one.
    cost_currency: Currency | None = None
    units: dict[Name, Unit] = Field(max_length=MAX_UNITS)
    welcome_credit: dict[UnitName, Amount] = {}
    guest_credit: dict[UnitName, Amount] = {}
    features: FeatureDefaults = {}
    tiers: dict[Name, Tier]
    trial: Trial | None = None
    beta: Beta | None = None
    products: dict[Name, Product] = Field(default={}, max_length=500)
    backends: dict[Name, Backend] = Field(default={}, max_length=MAX_BACKENDS)
    tasks: dict[Name, TaskEntry] = Field(default={}, max_length=MAX_TASKS)
    reserved_slots: ReservedSlots = ReservedSlots()

    @model_validator(mode="before")
    @classmethod
    def _tasks_need_storage(cls, document: Any) -> Any:
        return with_default_storage(document)

    @property
    def tiers_by_rank(self) -> list[str]:
        return sorted(self.tiers, key=lambda name: self.tiers[name].rank)

    @property
    def modules_off(self) -> frozenset[Module]:
        return frozenset(Module) - self.modules

    @property
    def runs_jobs(self) -> bool:
        """Whether media-worker's worker role has anything to do."""
        return Module.EDITOR in self.modules or bool(self.tasks)

    @property
    def warnings(self) -> list[str]:
        """Likely oversights. The catalog still loads, because the operator may mean them."""
        return [
            *module_warnings(self.modules, self.units),
            *shortfalls(self.tiers, self.features),
            *store_id_warnings(self.products),
            *task_warnings(self.tasks, self.tiers),
        ]

    def features_of(self, tier: str) -> dict[str, FeatureValue]:
        return self.features | self.tiers[tier].features

    def unit_named(self, name: str) -> str:
        """The unit that a request names, whatever its letter case and spaces."""
        unit = name.strip().lower()
        if unit not in self.units:
            raise Invalid(f"unit must be one of {', '.join(self.units)}.", field="unit")
        return unit
