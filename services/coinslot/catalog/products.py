"""The catalog's products: what is for sale, what it gives, and what each store calls it."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StringConstraints

from coinslot.catalog.characters import invisible_in
from coinslot.catalog.tables import Document, Mistake, Table, TierName, UnitName, repeats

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


def charge_step(currency: str) -> int:
    """Stripe charges only multiples of this many of a currency's smallest units."""
    if currency in ("isk", "ugx"):
        return 100
    return 10 if _DECIMALS.get(currency) == 3 else 1


def _blank_as_none(value: object) -> object:
    return None if isinstance(value, str) and not value.strip() else value


class Product(Table):
    """With an interval it is a subscription. Without one, its credits and its tier are for good."""

    label: str = Field(min_length=1, max_length=250)
    credits: dict[UnitName, Annotated[Decimal, Field(gt=0, le=10**10, decimal_places=3)]] = {}
    tier: Annotated[TierName | None, BeforeValidator(_blank_as_none)] = None
    interval: Literal["week", "month", "year"] | None = None
    # A product that is no longer sold stays listed here for those who have it.
    on_sale: bool = True
    apple_id: StoreId | None = None
    # A subscription's is `PRODUCT:BASE_PLAN`, or `PRODUCT` alone for any of its base plans.
    google_id: StoreId | None = None
    # The product's ids in RevenueCat's other stores, such as Amazon's. The default is its name.
    revenuecat_ids: list[StoreId] = []
    # What a relative gets through Apple's Family Sharing: everything, the tier with no credit and
    # no allowance, or nothing.
    family_sharing: Literal["full", "tier", "none"] = "full"
    # The rest is for Stripe. The App Store and Google Play keep their own prices and trials.
    price: Decimal | None = Field(default=None, gt=0, lt=10**8)
    currency: Currency = "usd"
    trial_days: int = Field(default=0, strict=True, ge=0, le=730)
    stripe_price_ids: list[StoreId] = []
    # Stripe's code for what kind of thing is taxed, such as txcd_10000000.
    tax_code: Annotated[str, StringConstraints(pattern=r"^txcd_[0-9]{8}$")] | None = None

    def mistakes(self) -> Iterator[Mistake]:
        if not (self.credits or self.tier):
            yield Mistake("", "it must give credits or a tier")
        if self.interval and self.credits:
            yield Mistake("", "a subscription gives a tier and its allowances, not credits")
        if self.trial_days and not self.interval:
            yield Mistake("", "trial_days needs an interval")
        if ":" in (self.google_id or "") and not self.interval:
            yield Mistake("", "google_id names a base plan, which needs an interval")
        if self.price and self.price * minor_units(self.currency) % 1:
            yield Mistake("", f"price has more decimals than {self.currency} has")


def repeated_store_ids(document: Document) -> Iterator[Mistake]:
    for keys in (("apple_id", "stripe_price_ids"), ("google_id",), ("revenuecat_ids",)):
        for name, other, store_id in repeats(document, "products", *keys):
            yield Mistake(f"products.{name}", f"{other} has the id {store_id} too")


def store_id_warnings(products: Mapping[str, Product]) -> Iterator[str]:
    for name, product in products.items():
        store_ids = (product.apple_id, product.google_id, *product.stripe_price_ids)
        for store_id in filter(None, (*store_ids, *product.revenuecat_ids)):
            if invisible := invisible_in(store_id):
                yield f"products.{name}: the id {store_id} has {invisible}, so it matches no sale."
