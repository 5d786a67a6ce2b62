"""Google Play's settings. Without a package name, Google Play is off."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from coinslot.chassis.settings import Settings, url

_Url = Annotated[str, url("https", "http")]


class PlaySettings(Settings):
    # The Android app's package name. It turns on Google Play purchases.
    play_package_name: str | None = Field(default=None, pattern=r"^[A-Za-z][\w.]*$")
    # The path of the JSON key of a service account that Play Console has invited.
    play_service_account_file: Path | None = None
    # The address of the service account that Pub/Sub pushes as. Unset is the key file's account.
    play_push_account: str | None = None
    # The audience of Pub/Sub's tokens. Unset is the notifications route at `COINSLOT_PUBLIC_URL`.
    play_push_audience: str | None = None
    # Like `COINSLOT_APP_STORE_SANDBOX_CREDIT`, for the test purchases of licence testers.
    play_sandbox_credit: float = Field(default=1, ge=0, le=1000)
    # The Google Play Developer API. Change it only for tests.
    play_api_url: _Url = "https://androidpublisher.googleapis.com"
    # The keys that sign Pub/Sub's tokens. Change it only for tests.
    play_push_jwks_url: _Url = "https://www.googleapis.com/oauth2/v3/certs"

    @model_validator(mode="after")
    def _play_is_whole(self) -> Self:
        if bool(self.play_package_name) != bool(self.play_service_account_file):
            raise ValueError(
                "need both COINSLOT_PLAY_PACKAGE_NAME and COINSLOT_PLAY_SERVICE_ACCOUNT_FILE,"
                " or neither"
            )
        return self
