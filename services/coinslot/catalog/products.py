"""The catalog's products: what is for sale, what it gives, and what each store calls it."""

from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, model_validator

# Stripe counts most currencies in hundredths. These are the others.
_DECIMALS = {
    **dict.fromkeys(("bif", "clp", "djf", "gnf", "jpy", "kmf", "krw", "mga"), 0),
    **dict.fromkeys(("pyg", "rwf", "vnd", "vuv", "xaf", "xof", "xpf"), 0),
    **dict.fromkeys(("bhd", "jod", "kwd", "omr", "tnd"), 3),
}

Currency = Annotated[str, StringConstraints(to_lower=True, pattern=r"^[A-Za-z]{3}$")]
StoreId = Annotated[str, StringConstraints(min_length=1, max_length=255)]


def minor_units(currency: str) -> int:
    """How many of a currency's smallest units make one."""
    return int(10 ** _DECIMALS.get(currency, 2))


class Product(BaseModel):
    """With an interval it is a subscription. Without one, its credits and its tier are for good."""

    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)

    label: str = Field(min_length=1, max_length=250)
    credits: dict[str, Annotated[Decimal, Field(gt=0, le=10**10, decimal_places=3)]] = {}
    tier: str | None = None
    interval: Literal["week", "month", "year"] | None = None
    # A product that is no longer sold stays listed here for those who have it.
    on_sale: bool = True
    apple_id: StoreId | None = None
    # The rest is for Stripe. The App Store keeps its own prices and trials.
    price: Decimal | None = Field(default=None, gt=0, lt=10**8)
    currency: Currency = "usd"
    trial_days: int = Field(default=0, strict=True, ge=0, le=730)
    stripe_price_ids: list[StoreId] = []

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if not (self.credits or self.tier):
            raise ValueError("it must give credits or a tier")
        if self.interval and self.credits:
            raise ValueError("a subscription gives a tier and its allowances, not credits")
        if self.trial_days and not self.interval:
            raise ValueError("trial_days needs an interval")
        if self.price and self.price * minor_units(self.currency) % 1:
            raise ValueError(f"price has more decimals than {self.currency} has")
        return self


def check_products(
    products: Mapping[str, Product], units: Collection[str], tiers: Collection[str]
) -> None:
    """Each name that a product uses exists, and each store id means one product."""
    owners: dict[str, str] = {}
    for name, product in products.items():
        if product.tier and product.tier not in tiers:
            raise ValueError(f"products.{name}.tier: there is no tier named {product.tier}")
        for unit in product.credits.keys() - units:
            raise ValueError(f"products.{name}.credits.{unit}: there is no unit of that name")
        for store_id in filter(None, (product.apple_id, *product.stripe_price_ids)):
            if (other := owners.setdefault(store_id, name)) != name:
                raise ValueError(f"products.{name}: {other} has the id {store_id} too")
