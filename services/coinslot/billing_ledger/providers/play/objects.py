"""The parts of Google's replies that are used, named as in its discovery document.

Google leaves out a field that is empty, so nearly every field has a default.
"""

from datetime import datetime
from uuid import UUID

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

ACKNOWLEDGED = "ACKNOWLEDGEMENT_STATE_ACKNOWLEDGED"
CONSUMED = "CONSUMPTION_STATE_CONSUMED"


class GoogleObject(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, frozen=True)


class Present(GoogleObject):
    """An object that matters only by being there."""


class ExternalAccountIdentifiers(GoogleObject):
    obfuscated_external_account_id: str = ""

    @property
    def user_id(self) -> UUID | None:
        """None if the app set no account id, or one that is not a user's."""
        try:
            return UUID(self.obfuscated_external_account_id.strip())
        except ValueError:
            return None


class ProductOfferDetails(GoogleObject):
    quantity: int = Field(default=1, ge=1)
    refundable_quantity: int | None = None
    consumption_state: str = ""


class ProductLineItem(GoogleObject):
    product_id: str
    product_offer_details: ProductOfferDetails = ProductOfferDetails()


class PurchaseStateContext(GoogleObject):
    purchase_state: str


class ProductPurchase(ExternalAccountIdentifiers):
    purchase_state_context: PurchaseStateContext
    product_line_item: list[ProductLineItem] = Field(min_length=1)
    order_id: str = ""
    purchase_completion_time: datetime | None = None
    acknowledgement_state: str = ""
    test_purchase_context: Present | None = None

    @property
    def state(self) -> str:
        return self.purchase_state_context.purchase_state


class OfferDetails(GoogleObject):
    base_plan_id: str = ""


class OfferPhase(GoogleObject):
    free_trial: Present | None = None


class AutoRenewingPlan(GoogleObject):
    auto_renew_enabled: bool = False


class SubscriptionLineItem(GoogleObject):
    product_id: str
    expiry_time: datetime | None = None
    latest_successful_order_id: str = ""
    offer_details: OfferDetails = OfferDetails()
    offer_phase: OfferPhase = OfferPhase()
    auto_renewing_plan: AutoRenewingPlan = AutoRenewingPlan()

    @property
    def google_id(self) -> str:
        """As the catalog writes it."""
        return f"{self.product_id}:{self.offer_details.base_plan_id}"


class OutOfAppPurchaseContext(GoogleObject):
    expired_external_account_identifiers: ExternalAccountIdentifiers = ExternalAccountIdentifiers()
    expired_purchase_token: str = ""


class CanceledStateContext(GoogleObject):
    replacement_cancellation: Present | None = None


class SubscriptionPurchase(GoogleObject):
    subscription_state: str
    line_items: tuple[SubscriptionLineItem, ...] = ()
    start_time: datetime | None = None
    linked_purchase_token: str = ""
    acknowledgement_state: str = ""
    canceled_state_context: CanceledStateContext = CanceledStateContext()
    test_purchase: Present | None = None
    external_account_identifiers: ExternalAccountIdentifiers = ExternalAccountIdentifiers()
    out_of_app_purchase_context: OutOfAppPurchaseContext = OutOfAppPurchaseContext()

    @property
    def state(self) -> str:
        return self.subscription_state.removeprefix("SUBSCRIPTION_STATE_")

    @property
    def owned(self) -> list[SubscriptionLineItem]:
        """The items that have been paid for. A plan that begins at the next renewal has not."""
        unpaid = self.state in ("PENDING", "PENDING_PURCHASE_CANCELED")
        return [item for item in self.line_items if item.latest_successful_order_id and not unpaid]


class Money(GoogleObject):
    currency_code: str = ""
    units: int = 0
    nanos: int = 0

    @property
    def milli(self) -> int:
        return self.units * 1000 + self.nanos // 1_000_000


class OfferPhaseDetails(GoogleObject):
    free_trial_details: Present | None = None


class SubscriptionDetails(GoogleObject):
    service_period_start_time: datetime | None = None
    service_period_end_time: datetime | None = None
    offer_phase_details: OfferPhaseDetails = OfferPhaseDetails()


class OrderLineItem(GoogleObject):
    product_id: str = ""
    total: Money = Money()
    subscription_details: SubscriptionDetails = SubscriptionDetails()


class RefundDetails(GoogleObject):
    total: Money = Money()


class PartialRefundEvent(GoogleObject):
    state: str = ""
    refund_details: RefundDetails = RefundDetails()


class OrderHistory(GoogleObject):
    partial_refund_events: tuple[PartialRefundEvent, ...] = ()


class Order(GoogleObject):
    state: str = ""
    total: Money = Money()
    line_items: tuple[OrderLineItem, ...] = ()
    order_history: OrderHistory = OrderHistory()

    def line_of(self, product_id: str) -> OrderLineItem:
        lines = (line for line in self.line_items if line.product_id == product_id)
        return next(lines, OrderLineItem(total=self.total))


class VoidedPurchase(GoogleObject):
    purchase_token: str
    order_id: str = ""
    voided_time_millis: int = 0
    # Set when only part of a pack's quantity went back.
    voided_quantity: int = 0


class TokenPagination(GoogleObject):
    next_page_token: str = ""


class VoidedPurchases(GoogleObject):
    voided_purchases: tuple[VoidedPurchase, ...] = ()
    token_pagination: TokenPagination = TokenPagination()
