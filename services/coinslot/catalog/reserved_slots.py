"""The catalog's reserved GPU slots: how many are for rent, and on which plans."""

from collections.abc import Iterator
from decimal import Decimal

from pydantic import Field

from coinslot.catalog.products import Currency, minor_units
from coinslot.catalog.tables import Mistake, Name, Table


class Plan(Table):
    label: str = Field(min_length=1, max_length=250)
    # For a month.
    price: Decimal = Field(ge=0, lt=10**8)
    time_included: bool = False
    on_sale: bool = True


class ReservedSlots(Table):
    count: int = Field(default=0, strict=True, ge=0, le=10_000)
    currency: Currency = "usd"
    # Unset is 50 of the currency's smallest unit, which is the least that Stripe takes in dollars.
    minimum_invoice: Decimal | None = Field(default=None, ge=0, lt=10**8)
    plans: dict[Name, Plan] = Field(default={}, max_length=100)

    def minor(self, amount: Decimal) -> int:
        return int(amount * minor_units(self.currency))

    @property
    def minimum_minor(self) -> int:
        """The least total that makes an invoice. It is always above zero."""
        return 50 if self.minimum_invoice is None else max(self.minor(self.minimum_invoice), 1)

    def mistakes(self) -> Iterator[Mistake]:
        amounts = {f"plans.{name}.price": plan.price for name, plan in self.plans.items()}
        for key, amount in (amounts | {"minimum_invoice": self.minimum_invoice}).items():
            if amount and amount * minor_units(self.currency) % 1:
                yield Mistake("", f"{key} has more decimals than {self.currency} has")
