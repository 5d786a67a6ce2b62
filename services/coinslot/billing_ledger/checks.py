"""For `coinslot doctor`."""

from collections.abc import Iterator
from functools import partial

from coinslot.billing_ledger.payments.settings import PaymentSettings
from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock


def checks(settings: PaymentSettings) -> Iterator[Check]:
    if settings.stripe_secret_key:
        advice = "Check COINSLOT_STRIPE_SECRET_KEY, and that this pod may reach Stripe."
        yield Check("Stripe", partial(_stripe, settings), advice)
    if settings.app_store_bundle_id:
        yield Check("App Store", partial(_app_store, settings))


async def _stripe(settings: PaymentSettings) -> str:
    from coinslot.billing_ledger.stripe.client import Stripe
    from coinslot.billing_ledger.stripe.usage import meters

    async with Stripe(settings, Clock()) as stripe:
        await meters(stripe)
    return "answers, and takes the key"


async def _app_store(settings: PaymentSettings) -> str:
    from coinslot.billing_ledger.app_store.verifier import Verifier

    with Verifier(settings):
        return "its root certificates load"
