"""What an operator can set."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from coinslot.chassis.settings import ServiceSettings, url


def _fits_a_header(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value().strip()
    if not (text and text.isascii() and text.isprintable()):
        raise ValueError("must be one line of ASCII text")
    return SecretStr(text)


HeaderSecret = Annotated[SecretStr, AfterValidator(_fits_a_header)]


class Settings(ServiceSettings):
    gpu_url: Annotated[str, url("https", "http")]
    gpu_api_key: HeaderSecret
    gpu_modal_key: HeaderSecret | None = None
    gpu_modal_secret: HeaderSecret | None = None
    gpu_max_sessions: int = Field(default=3, ge=1, le=10_000)
    billing_tick_seconds: float = Field(default=5, ge=0.05, le=300)
    grace_seconds: float = Field(default=10, ge=0, le=3600)
    min_start_seconds: float = Field(default=60, ge=0, le=86_400)

    @model_validator(mode="after")
    def _modal_token_is_whole(self) -> Self:
        if (self.gpu_modal_key is None) != (self.gpu_modal_secret is None):
            raise ValueError("need both COINSLOT_GPU_MODAL_KEY and COINSLOT_GPU_MODAL_SECRET")
        return self
