"""The catalog's tiers, its trial and its beta."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, ByteSize, Field

from coinslot.catalog.features import FeatureValue, TierFeatures
from coinslot.catalog.tables import (
    Amount,
    Document,
    Mistake,
    Size,
    Table,
    TierName,
    UnitName,
    repeats,
)

# The most that the ledger can grant. An allowance of it is counted like any other.
UNLIMITED = Decimal(10**12)


def _unlimited(value: object) -> object:
    if not isinstance(value, str):
        return value
    if value.strip().lower() != "unlimited":
        raise ValueError('must be a number or "unlimited"')
    return UNLIMITED


Allowances = dict[UnitName, Annotated[Amount, BeforeValidator(_unlimited)]]


class Tier(Table):
    rank: int = Field(strict=True, ge=0, le=1000)
    priority: int = Field(default=0, strict=True, ge=0, le=3)
    max_projects: int = Field(default=0, strict=True, ge=0, le=10**9)
    storage: Size = Field(default=ByteSize(0), le=2**53)
    export_retention_days: int = Field(default=7, strict=True, ge=1, le=36_500)
    ai_director: bool = False
    watermark_free: bool = False
    support: bool = False
    # Only those that differ from their defaults. `Catalog.features_of` gives them all.
    features: TierFeatures = {}
    allowances: Allowances = {}


class Trial(Table):
    tier: TierName
    days: int = Field(strict=True, ge=1, le=3650)


class Beta(Table):
    tier: TierName
    allowances: Allowances = {}


def repeated_ranks(document: Document) -> Iterator[Mistake]:
    for name, other, _ in repeats(document, "tiers", "rank"):
        yield Mistake(f"tiers.{name}.rank", f"{other} has the same rank")


def shortfalls(tiers: Mapping[str, Tier], defaults: Mapping[str, FeatureValue]) -> Iterator[str]:
    """Where a tier has less than a lower one. A tier inherits nothing, which is easy to forget."""
    most: dict[str, tuple[float, str]] = {}
    for name, tier in sorted(tiers.items(), key=lambda item: item[1].rank):
        amounts = _amounts(tier, defaults)
        for key in {**amounts, **most}:
            amount = amounts.get(key, 0)
            if key in most and amount < most[key][0]:
                yield f"tiers.{name}.{key} gives less than the lower tier {most[key][1]} does."
            else:
                most[key] = (amount, name)


def _amounts(tier: Tier, defaults: Mapping[str, FeatureValue]) -> dict[str, float]:
    """A tier's limits, allowances and features as numbers. A switch that is on counts as 1."""
    given = {
        **{key: value for key, value in tier if key not in ("rank", "features", "allowances")},
        **{f"features.{name}": value for name, value in {**defaults, **tier.features}.items()},
        **{f"allowances.{unit}": amount for unit, amount in tier.allowances.items()},
    }
    return {key: float(value) for key, value in given.items() if not isinstance(value, str)}
