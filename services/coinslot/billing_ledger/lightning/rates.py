"""The price of a bitcoin, from the URL that the operator trusts."""

import json
import math
from decimal import Decimal
from fractions import Fraction

import aiohttp

from coinslot.billing_ledger.invoices.settings import InvoiceSettings
from coinslot.billing_ledger.lightning.node import TIMEOUT
from coinslot.chassis import tracing
from coinslot.chassis.errors import UpstreamFailed
from coinslot.chassis.products import minor_units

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
        with tracing.client_span("ext.rates.price", {}):
            try:
                async with aiohttp.request(
                    "GET", url, timeout=TIMEOUT, raise_for_status=True
                ) as response:
                    value = json.loads(await response.read(), parse_float=Decimal)
                for step in field.split("."):
                    value = value[int(step) if isinstance(value, list) else step]
                if 1 < (price := Decimal(value)) < 10**15:
                    return price
                cause = "not a plausible one"
            except (aiohttp.ClientError, TimeoutError) as error:
                cause = type(error).__name__
            except (ArithmeticError, LookupError, TypeError, ValueError):
                cause = f"no number at {field}"
            raise UpstreamFailed(f"The rate source gave no price: {cause}.")
