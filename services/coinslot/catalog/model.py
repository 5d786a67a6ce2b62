"""The catalog's units and tiers, and the checks that span its tables."""

import re
from decimal import Decimal
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    model_validator,
)

from coinslot.catalog.products import Product, check_products
from coinslot.catalog.reserved_slots import ReservedSlots
from coinslot.chassis.errors import Invalid

GPU_SECONDS = "gpu_seconds"
JOBS, AI_MINUTES, TOKENS = "jobs", "ai_minutes", "tokens"
# The units that jobs are charged in, and what is refused in a catalog without each.
_JOB_UNITS = {
    JOBS: "every analysis, export, import and asset edit",
    AI_MINUTES: "every analysis that transcribes speech",
    TOKENS: "every analysis that uses the AI director",
}
MAX_UNITS = 50
# The most that the ledger can grant. An allowance of it is counted like any other.
UNLIMITED = Decimal(10**12)


def _name(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name):
        raise ValueError("a name must be a lower-case letter, then up to 63 more, digits or _")
    return name


def _unlimited(value: object) -> object:
    if not isinstance(value, str):
        return value
    if value.strip().lower() != "unlimited":
        raise ValueError('must be a number or "unlimited"')
    return UNLIMITED


def _with_unit(value: object) -> object:
    # A bare 20 would be 20 bytes, which nobody means.
    if value and not re.search(r"[A-Za-z]", str(value)):
        raise ValueError('needs a unit, as in "20 GB"')
    return value


Name = Annotated[str, AfterValidator(_name)]
Amount = Annotated[Decimal, Field(ge=0, le=10**12, decimal_places=3)]
Allowance = Annotated[Amount, BeforeValidator(_unlimited)]


def milli(amount: Decimal) -> int:
    return int(amount * 1000)


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Unit(_Table):
    label: str
    period: Literal["day", "week", "month", "year"] = "month"


class Tier(_Table):
    rank: int = Field(strict=True, ge=0, le=1000)
    priority: int = Field(default=0, strict=True, ge=0, le=3)
    max_projects: int = Field(default=0, strict=True, ge=0, le=10**9)
    storage: Annotated[ByteSize, BeforeValidator(_with_unit)] = Field(default=ByteSize(0), le=2**53)
    export_retention_days: int = Field(default=7, strict=True, ge=1, le=36_500)
    ai_director: bool = False
    watermark_free: bool = False
    support: bool = False
    allowances: dict[Name, Allowance] = {}


class Trial(_Table):
    tier: Name
    days: int = Field(strict=True, ge=1, le=3650)


class Beta(_Table):
    tier: Name
    allowances: dict[Name, Allowance] = {}


class Catalog(_Table):
    default_tier: Name
    units: dict[Name, Unit] = Field(max_length=MAX_UNITS)
    welcome_credit: dict[Name, Amount] = {}
    tiers: dict[Name, Tier]
    trial: Trial | None = None
    beta: Beta | None = None
    products: dict[Name, Product] = Field(default={}, max_length=500)
    reserved_slots: ReservedSlots = ReservedSlots()

    @property
    def tiers_by_rank(self) -> list[str]:
        return sorted(self.tiers, key=lambda name: self.tiers[name].rank)

    @property
    def warnings(self) -> list[str]:
        """What won't work with this catalog. It still loads: the operator may not sell those."""
        return [
            f"units.{unit} is missing, so {refused} will be refused."
            for unit, refused in _JOB_UNITS.items()
            if unit not in self.units
        ]

    def unit_named(self, name: str) -> str:
        """The unit that a request names, whatever its letter case and spaces."""
        unit = name.strip().lower()
        if unit not in self.units:
            raise Invalid(f"unit must be one of {', '.join(self.units)}.", field="unit")
        return unit

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        if GPU_SECONDS not in self.units:
            raise ValueError(f"units.{GPU_SECONDS}: sessions are charged in it, so it must exist")
        tiers = {
            "default_tier": self.default_tier,
            "trial.tier": self.trial and self.trial.tier,
            "beta.tier": self.beta and self.beta.tier,
        }
        for key, tier in tiers.items():
            if tier and tier not in self.tiers:
                raise ValueError(f"{key}: there is no tier named {tier}")
        amounts = {
            "welcome_credit": self.welcome_credit,
            "beta.allowances": self.beta.allowances if self.beta else {},
            **{f"tiers.{name}.allowances": tier.allowances for name, tier in self.tiers.items()},
        }
        for key, table in amounts.items():
            for unit in table.keys() - self.units.keys():
                raise ValueError(f"{key}.{unit}: there is no unit of that name")
        check_products(self.products, self.units, self.tiers)
        return self

    @model_validator(mode="after")
    def _ranks_differ(self) -> Self:
        names: dict[int, str] = {}
        for name, tier in self.tiers.items():
            if (other := names.setdefault(tier.rank, name)) != name:
                raise ValueError(f"tiers.{name}.rank: {other} has the same rank")
        return self
