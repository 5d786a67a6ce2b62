"""The parts of Stripe's objects that matter here. Names, addresses and cards are never read.

Each reads both the shape that Stripe has used since its API version 2025-03-31 and the older one.
"""

from datetime import datetime
from typing import Annotated, Any, Generic, TypeVar
from uuid import UUID

from pydantic import AliasChoices, AliasPath, BaseModel, BeforeValidator, ConfigDict, Field

from coinslot.catalog.products import minor_units

T = TypeVar("T")

# The keys of our metadata.
PRODUCT = "coinslot_product"
QUANTITY = "coinslot_quantity"
INVOICE = "coinslot_invoice"

# A reference is an id, or the object itself when it was expanded.
Id = Annotated[str, BeforeValidator(lambda to: to["id"] if isinstance(to, dict) else to)]


def _at(*paths: str, default: object = None) -> Any:
    choices = AliasChoices(*(AliasPath(*path.split(".")) for path in paths))
    return Field(default, validation_alias=choices)


def milli_of(amount_minor: int, currency: str) -> int:
    return amount_minor * 1000 // minor_units(currency)


class _Part(BaseModel):
    model_config = ConfigDict(validate_by_name=True, hide_input_in_errors=True)


class Object(_Part):
    id: str = ""


class Listing(Object, Generic[T]):
    data: list[T] = []
    has_more: bool = False


class Customer(Object):
    deleted: bool = False


class Link(Object):
    url: str


class Product(Object):
    name: str
    active: bool
    tax_code: Id | None = None


class Price(Object):
    product_name: str = _at(f"metadata.{PRODUCT}", default="")
    product: Id = ""
    unit_amount: int | None = None
    currency: str = ""
    interval: str | None = _at("recurring.interval")
    usage_type: str | None = _at("recurring.usage_type")


class Session(Object):
    mode: str
    status: str | None = None
    payment_status: str
    intent_status: str | None = _at("payment_intent.status")
    customer: Id | None = None
    subscription: Id | None = None
    product_name: str = _at(f"metadata.{PRODUCT}", default="")
    quantity: int = _at(f"metadata.{QUANTITY}", default=1)
    amount_total: int | None = None
    currency: str | None = None
    livemode: bool
    created: datetime

    @property
    def outcome(self) -> str:
        if self.status != "complete":
            return self.status or "open"
        # The second is a full discount, or a trial.
        if self.payment_status in ("paid", "no_payment_required"):
            return "paid"
        failed = self.intent_status in ("requires_payment_method", "canceled")
        return "failed" if failed else "pending"


class Intent(Object):
    status: str
    invoice_id: UUID | None = _at(f"metadata.{INVOICE}")
    error: str | None = _at("last_payment_error.code")


class Item(Object):
    price: Price
    current_period_end: datetime | None = None


class Subscription(Object):
    customer: Id
    status: str
    items: list[Item] = _at("items.data", default=[])
    start_date: datetime
    current_period_end: datetime | None = None
    cancel_at_period_end: bool
    cancel_at: datetime | None = None
    # When it is expanded, these change with each payment and each attempt at one.
    latest_invoice: Id | None = None
    invoice_status: str | None = _at("latest_invoice.status")
    invoice_attempts: int | None = _at("latest_invoice.attempt_count")
    schedule: Id | None = None
    cancellation_reason: str | None = _at("cancellation_details.reason")
    cancellation_comment: str | None = _at("cancellation_details.comment")

    @property
    def over(self) -> bool:
        return self.status in ("canceled", "incomplete_expired")


class PendingUpdate(Object):
    """A subscription just after an update, which may be waiting for its invoice to be paid."""

    expires_at: datetime | None = _at("pending_update.expires_at")
    invoice_url: str | None = _at("latest_invoice.hosted_invoice_url")


class PhaseItem(_Part):
    price: Id
    quantity: int | None = None


class PhaseDiscount(_Part):
    coupon: Id | None = None
    discount: Id | None = None


class Phase(_Part):
    start_date: int
    end_date: int
    items: list[PhaseItem]
    discounts: list[PhaseDiscount] = []


class Schedule(Object):
    phases: list[Phase]


class Line(Object):
    amount: int
    price: Id | None = _at("pricing.price_details.price", "price")
    starts_at: datetime = _at("period.start")
    ends_at: datetime = _at("period.end")


class Invoice(Object):
    subscription: Id | None = _at("parent.subscription_details.subscription", "subscription")
    status: str | None = None
    billing_reason: str | None = None
    attempt_count: int = 0
    amount_due: int
    currency: str
    livemode: bool
    created: datetime
    lines: Listing[Line]

    @property
    def main_line(self) -> Line | None:
        """The line for the period being paid. The invoice's own period is the previous one."""
        charges = [line for line in self.lines.data if line.amount >= 0]
        return max(charges, key=lambda line: (line.ends_at, line.amount), default=None)


class InvoicePayment(Object):
    invoice: Id


class Charge(Object):
    amount: int
    amount_refunded: int
    disputed: bool = False
    customer: Id | None = None
    payment_intent: Id | None = None
    # Only in the older shape.
    invoice: Id | None = None


class RefundOrDispute(Object):
    charge: Id | None = None
    amount: int
    status: str | None = None


class Coupon(Object):
    percent_off: float | None = None
    amount_off: int | None = None
    duration_in_months: int | None = None
    currency: str | None = None


class PromotionCode(Object):
    code: str
    active: bool
    coupon: Coupon = _at("promotion.coupon", "coupon")
    expires_at: datetime | None = None
    max_redemptions: int | None = None
    times_redeemed: int


class Meter(Object):
    event_name: str


class MeterSummary(Object):
    aggregated_value: float
