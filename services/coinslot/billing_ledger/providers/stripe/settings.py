"""Stripe's settings. Without a secret key, Stripe is off."""

from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr

from coinslot.catalog import Catalog
from coinslot.chassis.errors import SetupError
from coinslot.chassis.settings import CaseBlind, Listed, Settings, url


def _starts_with(*prefixes: str) -> AfterValidator:
    def check(secret: SecretStr) -> SecretStr:
        text = secret.get_secret_value().strip()
        if not (text.startswith(prefixes) and text.isascii() and text.isprintable()):
            raise ValueError(f"must be one line that starts with {' or '.join(prefixes)}")
        return SecretStr(text)

    return AfterValidator(check)


def _has_host(text: str) -> str:
    parts = urlsplit(text)
    if not (parts.scheme and parts.netloc):
        raise ValueError("must be URLs like https://example.com/paid")
    return text


class StripeSettings(Settings):
    # `sk_…` or `rk_…`. It turns on Stripe.
    stripe_secret_key: Annotated[SecretStr, _starts_with("sk_", "rk_")] | None = None
    # The webhook's signing secret. List two while you roll it.
    stripe_webhook_secret: Listed[Annotated[SecretStr, _starts_with("whsec_")]] = Field(default=[])
    # Stripe's API.
    stripe_api_url: Annotated[str, url("https", "http")] = "https://api.stripe.com"
    # The deadline of one call, its retry included.
    stripe_timeout_seconds: float = Field(default=10, gt=0, le=30)
    # Where checkout and the portal may send a user back to: under one of these URLs, by default the
    # first. Unset is `COINSLOT_PUBLIC_URL`.
    stripe_return_urls: Listed[Annotated[str, AfterValidator(_has_host)]] = Field(default=[])
    # Whether Checkout collects tax through Stripe Tax, which must be set up in the dashboard.
    stripe_tax: Annotated[bool, CaseBlind] = False
    # The units whose use is reported as meter events.
    stripe_metered_units: Listed[Annotated[str, CaseBlind]] = Field(default=[])

    def metered_units(self, catalog: Catalog) -> list[str]:
        for unit in set(self.stripe_metered_units) - catalog.units.keys():
            raise SetupError(f"COINSLOT_STRIPE_METERED_UNITS: the catalog has no unit {unit}.")
        return sorted(set(self.stripe_metered_units))
