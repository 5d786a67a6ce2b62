"""The parts of RevenueCat's events and customer records that are used."""

from typing import Annotated, Any

from pydantic import (
    AliasPath,
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    model_validator,
)

Id = Annotated[str, StringConstraints(pattern=r"^[^\x00]{0,1500}$")]
Word = Annotated[
    str, StringConstraints(to_upper=True, strip_whitespace=True, pattern=r"^[ -~]{0,100}$")
]
# Up to the year 9000.
Milliseconds = Annotated[int, Field(ge=0, le=221_845_392_000_000)]
Price = Annotated[float, Field(ge=-1e12, le=1e12)]


class _Object(BaseModel):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        """RevenueCat sends null for nearly any field that it has no value for."""
        if isinstance(given, dict):
            return {name: value for name, value in given.items() if value is not None}
        return given


class Envelope(_Object):
    """The fields that every type of event has."""

    id: str = Field(pattern=r"^[ -~]{1,255}$")
    type: Word


class Event(Envelope):
    event_timestamp_ms: Milliseconds
    app_user_id: Id = ""
    original_app_user_id: Id = ""
    aliases: list[Id] = []
    transferred_to: list[Id] = []
    redeemed_by: list[Id] = []
    store: Word = ""
    environment: Word = "PRODUCTION"
    product_id: Id = ""
    transaction_id: Id = ""
    original_transaction_id: Id = ""
    quantity: int = Field(default=1, ge=1, le=10_000)
    period_type: Word = ""
    purchased_at_ms: Milliseconds = 0
    expiration_at_ms: Milliseconds = 0
    grace_period_expiration_at_ms: Milliseconds = 0
    cancel_reason: Word = ""
    is_family_share: bool = False
    currency: Word = ""
    price_in_purchased_currency: Price = 0

    @property
    def app_user_ids(self) -> list[str]:
        """The ids of the customer that it is about, the likeliest first."""
        own = [self.app_user_id, self.original_app_user_id, *self.aliases]
        return [one for one in (*self.transferred_to, *self.redeemed_by, *own) if one]


class Bought(_Object):
    """A one-time purchase in a customer's record, or the latest period of a subscription."""

    store: Word = ""
    store_transaction_id: Id = ""
    is_sandbox: bool = False
    purchase_date: AwareDatetime
    amount: Price = Field(default=0, validation_alias=AliasPath("price", "amount"))
    currency: Word = Field(default="", validation_alias=AliasPath("price", "currency"))
    ownership_type: Word = ""
    refunded_at: AwareDatetime | None = None
    # The rest are for a subscription.
    original_purchase_date: AwareDatetime | None = None
    expires_date: AwareDatetime | None = None
    period_type: Word = ""
    # Google Play's base plan.
    product_plan_identifier: Id = ""
    unsubscribe_detected_at: AwareDatetime | None = None
    billing_issues_detected_at: AwareDatetime | None = None
    grace_period_expires_date: AwareDatetime | None = None
    auto_resume_date: AwareDatetime | None = None


class Subscriber(_Object):
    # Both maps are keyed by the store's product id.
    subscriptions: dict[Id, Bought] = {}
    non_subscriptions: dict[Id, list[Bought]] = {}


class CustomerRecord(_Object):
    request_date_ms: Milliseconds
    subscriber: Subscriber
