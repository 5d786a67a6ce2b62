"""What an operator can set. A store that has no settings is off."""

from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from coinslot.billing_ledger.payments.records import Provider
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


class PaymentSettings(Settings):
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
    # The units whose use is reported as meter events.
    stripe_metered_units: Listed[Annotated[str, CaseBlind]] = Field(default=[])

    # It turns on App Store purchases.
    app_store_bundle_id: str | None = None
    # The app's numeric Apple id.
    app_store_app_id: int | None = Field(default=None, gt=0)
    # The paths of Apple's root certificates, in DER or PEM.
    app_store_root_certificates: Listed[Path] = Field(default=[])
    # Whether to ask Apple if a certificate was revoked.
    app_store_online_checks: Annotated[bool, CaseBlind] = True
    # Sandbox transactions that one user may have. With 0, App Review can't buy.
    app_store_sandbox_limit: int = Field(default=25, ge=0)

    # How often to reconcile. 0 is never.
    reconcile_hours: int = Field(default=24, ge=0, le=24 * 7)

    @property
    def providers(self) -> list[Provider]:
        keys = {Provider.STRIPE: self.stripe_secret_key, Provider.APPLE: self.app_store_bundle_id}
        return [provider for provider, key in keys.items() if key]

    def metered_units(self, catalog: Catalog) -> list[str]:
        for unit in set(self.stripe_metered_units) - catalog.units.keys():
            raise SetupError(f"COINSLOT_STRIPE_METERED_UNITS: the catalog has no unit {unit}.")
        return sorted(set(self.stripe_metered_units))

    @model_validator(mode="after")
    def _app_store_is_whole(self) -> Self:
        needed = (self.app_store_bundle_id, self.app_store_app_id, self.app_store_root_certificates)
        if any(needed) and not all(needed):
            raise ValueError(
                "need all of COINSLOT_APP_STORE_BUNDLE_ID, COINSLOT_APP_STORE_APP_ID and"
                " COINSLOT_APP_STORE_ROOT_CERTIFICATES, or none"
            )
        return self
