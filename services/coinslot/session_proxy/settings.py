"""What an operator can set."""

from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from coinslot.catalog import Module, load
from coinslot.chassis.settings import CaseBlind, ServiceSettings, url


def _fits_a_header(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value().strip()
    if not (text and text.isascii() and text.isprintable()):
        raise ValueError("must be one line of ASCII text")
    return SecretStr(text)


HeaderSecret = Annotated[SecretStr, AfterValidator(_fits_a_header)]


class Settings(ServiceSettings):
    # The GPU backend, which the jam module requires. `coinslot up` defaults to its simulator.
    gpu_url: Annotated[str, url("https", "http")] = ""
    # Sent to the GPU backend as `X-API-Key`. The jam module requires it.
    gpu_api_key: HeaderSecret = SecretStr("")
    # The id of a Modal proxy token.
    gpu_modal_key: HeaderSecret | None = None
    # The secret of Modal's token.
    gpu_modal_secret: HeaderSecret | None = None
    # Slots across all replicas. Give each the same value.
    gpu_max_sessions: int = Field(default=3, ge=1, le=10_000)
    # How often each session is metered.
    billing_tick_seconds: float = Field(default=5, ge=0.05, le=300)
    # How long a session outlives its credit, from the tick or status call that finds none.
    grace_seconds: float = Field(default=10, ge=0, le=3600)
    # The credit that starting a session needs.
    min_start_seconds: float = Field(default=60, ge=0, le=86_400)
    # How far a session may run past its last known credit while billing-ledger is down.
    ledger_outage_margin_seconds: float = Field(default=60, ge=0, le=3600)
    # How long without a health check from the gateway, or an answer from the public URL, is an
    # outage, which is free. The gateway checks every 0.5 s.
    outage_silence_seconds: float = Field(default=2, ge=1, le=60)
    # Whether to call `COINSLOT_PUBLIC_URL`, if set, each second while sessions run, so that time in
    # which it is down is free.
    probe_public_url: Annotated[bool, CaseBlind] = True
    # How many GPUs a user may start in 10 minutes without making a jam call on them.
    max_unused_starts: int = Field(default=5, ge=1, le=10_000)

    @field_validator("gpu_url", "gpu_api_key", mode="wrap")
    @classmethod
    def _required_by_jam(
        cls, value: object, validate: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> object:
        if value:
            return validate(value)
        if Module.JAM in load(info.data.get("catalog")).modules:
            raise ValueError("is not set")
        return value

    @model_validator(mode="after")
    def _modal_token_is_whole(self) -> Self:
        if (self.gpu_modal_key is None) != (self.gpu_modal_secret is None):
            raise ValueError("need both COINSLOT_GPU_MODAL_KEY and COINSLOT_GPU_MODAL_SECRET")
        return self
