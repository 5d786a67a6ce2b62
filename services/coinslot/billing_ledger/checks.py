"""For `coinslot doctor`."""

from collections.abc import Iterator

from coinslot.billing_ledger.providers.registry import PaymentSettings, providers
from coinslot.chassis.checks import Check


def checks(settings: PaymentSettings) -> Iterator[Check]:
    return (provider.check() for provider in providers(settings) if provider.configured)
