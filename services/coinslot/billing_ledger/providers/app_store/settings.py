"""The App Store's settings. Without a bundle id, the App Store is off."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from coinslot.chassis.settings import CaseBlind, Listed, Settings, apple_key, url


class AppStoreSettings(Settings):
    # The app's bundle id. Setting it turns on App Store purchases.
    app_store_bundle_id: str | None = None
    # The app's numeric Apple id.
    app_store_app_id: int | None = Field(default=None, gt=0)
    # The paths of Apple's root certificates, in DER or PEM.
    app_store_root_certificates: Listed[Path] = Field(default=[])
    # Whether to ask Apple if a certificate was revoked.
    app_store_online_checks: Annotated[bool, CaseBlind] = True
    # Sandbox purchases that one user may make, not counting renewals. With 0, App Review can't buy.
    app_store_sandbox_limit: int = Field(default=25, ge=0)
    # The credit that one person's sandbox purchases may give in all, as a multiple of the most that
    # one product gives: a pack, or one period of a subscription.
    app_store_sandbox_credit: float = Field(default=1, ge=0, le=1000)
    # The issuer id of an In-App Purchase key. With the next two, it turns on Apple's Server API.
    app_store_issuer_id: str = ""
    # The id of the Server API's key.
    app_store_key_id: str = ""
    # The text of that key's `.p8` file. `\n` may stand for its line ends.
    app_store_private_key: Annotated[SecretStr, AfterValidator(apple_key)] | None = None
    # Whether to tell Apple how much of a purchase was used, when a user who has consented asks for
    # a refund. It needs the key.
    app_store_consumption: Annotated[bool, CaseBlind] = False
    # Apple's Server API.
    app_store_api_url: Annotated[str, url("https", "http")] = "https://api.storekit.apple.com"
    # The same, for sandbox purchases.
    app_store_sandbox_api_url: Annotated[str, url("https", "http")] = (
        "https://api.storekit-sandbox.apple.com"
    )

    @model_validator(mode="after")
    def _app_store_is_whole(self) -> Self:
        needed = (self.app_store_bundle_id, self.app_store_app_id, self.app_store_root_certificates)
        if any(needed) and not all(needed):
            raise ValueError(
                "need all of COINSLOT_APP_STORE_BUNDLE_ID, COINSLOT_APP_STORE_APP_ID and"
                " COINSLOT_APP_STORE_ROOT_CERTIFICATES, or none"
            )
        key = (self.app_store_issuer_id, self.app_store_key_id, self.app_store_private_key)
        if (any(key) or self.app_store_consumption) and not all((*key, *needed)):
            raise ValueError(
                "need COINSLOT_APP_STORE_ISSUER_ID, COINSLOT_APP_STORE_KEY_ID,"
                " COINSLOT_APP_STORE_PRIVATE_KEY and COINSLOT_APP_STORE_BUNDLE_ID to call Apple's"
                " Server API"
            )
        return self
