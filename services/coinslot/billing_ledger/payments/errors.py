"""Why a payment is not taken."""

from coinslot.chassis.errors import Conflict, Forbidden, Invalid, Unavailable


class NotConfigured(Unavailable):
    """A 503, so that a store sends its event again and an app keeps its transaction."""

    code = "PAYMENTS_NOT_CONFIGURED"


class StripeNotConfigured(NotConfigured):
    default_detail = (
        "Stripe is not set up. Set COINSLOT_STRIPE_SECRET_KEY and COINSLOT_STRIPE_WEBHOOK_SECRET."
    )


class AppStoreNotConfigured(NotConfigured):
    default_detail = (
        "The App Store is not set up. Set COINSLOT_APP_STORE_BUNDLE_ID, COINSLOT_APP_STORE_APP_ID"
        " and COINSLOT_APP_STORE_ROOT_CERTIFICATES."
    )


class BadSignature(Invalid):
    code = "BAD_SIGNATURE"


class Refused(Forbidden):
    """The fact is true, and will never be acted on."""


class Parked(Conflict):
    """The fact can't be acted on until an operator has changed something."""

    code = "PAYMENT_PARKED"


class UnknownProduct(Parked):
    code = "UNKNOWN_PRODUCT"

    def __init__(self, store_id: str) -> None:
        super().__init__(f"The payment is stored, but the catalog has no product for {store_id}.")
