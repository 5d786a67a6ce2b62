"""RevenueCat's settings. Without a secret key, RevenueCat is off."""

from datetime import UTC, datetime
from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from coinslot.chassis.settings import Listed, Settings, url

_MIN_AUTHORIZATION = 16


def _header_value(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value().strip()
    if not (text.isascii() and text.isprintable()):
        raise ValueError("must be one line of ASCII")
    return SecretStr(text)


def _secret_key(secret: SecretStr) -> SecretStr:
    if not secret.get_secret_value().startswith("sk_"):
        raise ValueError("must be a secret key, which starts with sk_")
    return secret


def _hard_to_guess(secret: SecretStr) -> SecretStr:
    if len(secret.get_secret_value()) < _MIN_AUTHORIZATION:
        raise ValueError(f"must have at least {_MIN_AUTHORIZATION} characters")
    return secret


def _in_utc_by_default(moment: datetime) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


_Secret = Annotated[SecretStr, AfterValidator(_header_value)]


class RevenueCatSettings(Settings):
    # A secret API key of version 1, `sk_…`. It turns on RevenueCat.
    revenuecat_secret_key: Annotated[_Secret, AfterValidator(_secret_key)] | None = None
    # The `Authorization` value that you gave the webhook. List two while you change it.
    revenuecat_webhook_authorization: Listed[Annotated[_Secret, AfterValidator(_hard_to_guess)]] = (
        Field(default=[])
    )
    # The webhook's signing secret, if you turned signing on. List two while you roll it.
    revenuecat_signing_secret: Listed[_Secret] = Field(default=[])
    # Packs bought before this date or time give nothing. Set it if another backend delivered them.
    revenuecat_packs_since: Annotated[datetime, AfterValidator(_in_utc_by_default)] | None = None
    # As `COINSLOT_APP_STORE_SANDBOX_CREDIT`, for sandbox purchases that RevenueCat reports first.
    revenuecat_sandbox_credit: float = Field(default=1, ge=0, le=1000)
    # RevenueCat's API.
    revenuecat_api_url: Annotated[str, url("https", "http")] = "https://api.revenuecat.com"

    @model_validator(mode="after")
    def _revenuecat_is_whole(self) -> Self:
        if bool(self.revenuecat_secret_key) != bool(self.revenuecat_webhook_authorization):
            raise ValueError(
                "need both COINSLOT_REVENUECAT_SECRET_KEY and"
                " COINSLOT_REVENUECAT_WEBHOOK_AUTHORIZATION, or neither"
            )
        return self
