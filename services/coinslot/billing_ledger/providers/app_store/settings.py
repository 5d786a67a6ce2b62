"""The App Store's settings. Without a bundle id, the App Store is off."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from coinslot.chassis.settings import CaseBlind, Listed, Settings


class AppStoreSettings(Settings):
    # It turns on App Store purchases.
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

    @model_validator(mode="after")
    def _app_store_is_whole(self) -> Self:
        needed = (self.app_store_bundle_id, self.app_store_app_id, self.app_store_root_certificates)
        if any(needed) and not all(needed):
            raise ValueError(
                "need all of COINSLOT_APP_STORE_BUNDLE_ID, COINSLOT_APP_STORE_APP_ID and"
                " COINSLOT_APP_STORE_ROOT_CERTIFICATES, or none"
            )
        return self
