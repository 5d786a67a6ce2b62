"""Errors that invoices and payments share."""

from coinslot.chassis.errors import Unavailable


class NotConfigured(Unavailable):
    """A 503, so that a store sends its event again and an app keeps its transaction."""

    code = "PAYMENTS_NOT_CONFIGURED"


class StripeNotConfigured(NotConfigured):
    default_detail = (
        "Stripe is not set up. Set COINSLOT_STRIPE_SECRET_KEY and COINSLOT_STRIPE_WEBHOOK_SECRET."
    )
