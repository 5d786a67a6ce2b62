"""The price of a bitcoin, from the URL that the operator trusts."""

import math
from decimal import Decimal
from fractions import Fraction

from coinslot.billing_ledger.invoices.settings import InvoiceSettings
from coinslot.billing_ledger.providers.lightning.node import TIMEOUT_SECONDS
from coinslot.catalog.products import minor_units
from coinslot.chassis.errors import UpstreamFailed
from coinslot.chassis.http import HttpClient
from coinslot.chassis.telemetry import tracing

_SATOSHIS = 10**8


def satoshis_for(minor: int, currency: str, rate: Decimal) -> int:
    """Rounded up, so that a payment is never short."""
    return math.ceil(Fraction(minor * _SATOSHIS, minor_units(currency)) / Fraction(rate))


class Rates:
    def __init__(self, settings: InvoiceSettings) -> None:
        url = settings.lightning_rate_url
        self._url = url.get_secret_value() if url else ""
        self._field = settings.lightning_rate_field

    async def price(self, currency: str) -> Decimal:
        url, field = (
            text.replace("{currency}", currency).replace("{CURRENCY}", currency.upper())
            for text in (self._url, self._field)
        )
        source = HttpClient("The rate source", TIMEOUT_SECONDS, timed_out=UpstreamFailed)
        with tracing.client_span("ext.rates.price", {}):
            async with source:
                reply = await source.request("GET", url, allow_redirects=True)
            if reply.status >= 400:
                raise UpstreamFailed(f"The rate source answered {reply.status}.")
            value = reply.json(parse_float=Decimal)
            try:
                for step in field.split("."):
                    value = value[int(step) if isinstance(value, list) else step]
                if 1 < (price := Decimal(value)) < 10**15:
                    return price
                cause = "not a plausible one"
            except (ArithmeticError, LookupError, TypeError, ValueError):
                cause = f"no number at {field}"
            raise UpstreamFailed(f"The rate source gave no price: {cause}.")
