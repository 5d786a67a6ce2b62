"""What an operator can set for invoices."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from coinslot.chassis.settings import Listed, Settings, url


def _hex(secret: SecretStr) -> SecretStr:
    try:
        return SecretStr(bytes.fromhex(secret.get_secret_value()).hex())
    except ValueError:
        raise ValueError("must be the macaroon in hex, as `xxd -p` prints it") from None


class InvoiceSettings(Settings):
    # Days that an invoice may stay unpaid before its customer's resources are suspended.
    invoice_grace_days: int = Field(default=14, ge=1, le=365)
    # Days after an invoice opens on which the card is tried again and a reminder is sent.
    invoice_retry_days: Listed[Annotated[int, Field(ge=1, le=365)]] = Field(default=[3, 7, 12])
    # The REST address of your LND node. Without it, invoices can't be paid over Lightning.
    lnd_url: Annotated[str, url("https")] | None = None
    # The output of `xxd -p invoice.macaroon`.
    lnd_macaroon: Annotated[SecretStr, AfterValidator(_hex)] | None = None
    # The path of the node's `tls.cert`, which must name the URL's host. Leave it unset if a public
    # authority signed it.
    lnd_certificate: Path | None = None
    # A URL whose JSON has the price of one bitcoin. {currency} and {CURRENCY} are filled in.
    lightning_rate_url: Annotated[SecretStr, url("https", "http")] | None = None
    # Where the price is in that JSON, as names joined by dots. It takes the same placeholders.
    lightning_rate_field: str = "data.amount"
    # How long a Lightning payment request, and so its rate, holds.
    lightning_expiry_seconds: int = Field(default=900, ge=120, le=86_400)

    @model_validator(mode="after")
    def _lightning_is_whole(self) -> Self:
        needed = (self.lnd_url, self.lnd_macaroon, self.lightning_rate_url)
        if any(needed) and not all(needed):
            raise ValueError(
                "need all of COINSLOT_LND_URL, COINSLOT_LND_MACAROON and"
                " COINSLOT_LIGHTNING_RATE_URL, or none"
            )
        return self
