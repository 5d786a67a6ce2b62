"""The catalog's reserved GPU slots: how many are for rent, and on which plans."""

from decimal import Decimal
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, model_validator

from coinslot.catalog.products import Currency, minor_units

PlanName = Annotated[str, StringConstraints(pattern=r"^[a-z][a-z0-9_]{0,63}$")]


class Plan(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)

    label: str = Field(min_length=1, max_length=250)
    # For a month.
    price: Decimal = Field(ge=0, lt=10**8)
    time_included: bool = False
    on_sale: bool = True


class ReservedSlots(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)

    count: int = Field(default=0, strict=True, ge=0, le=10_000)
    currency: Currency = "usd"
    # Unset is 50 of the currency's smallest unit, which is the least that Stripe takes in dollars.
    minimum_invoice: Decimal | None = Field(default=None, ge=0, lt=10**8)
    plans: dict[PlanName, Plan] = Field(default={}, max_length=100)

    def minor(self, amount: Decimal) -> int:
        return int(amount * minor_units(self.currency))

    @property
    def minimum_minor(self) -> int:
        """The least total that makes an invoice. It is always above zero."""
        return 50 if self.minimum_invoice is None else max(self.minor(self.minimum_invoice), 1)

    @model_validator(mode="after")
    def _amounts_are_whole(self) -> Self:
        amounts = {f"plans.{name}.price": plan.price for name, plan in self.plans.items()}
        for key, amount in (amounts | {"minimum_invoice": self.minimum_invoice}).items():
            if amount and amount * minor_units(self.currency) % 1:
                raise ValueError(f"{key} has more decimals than {self.currency} has")
        return self
