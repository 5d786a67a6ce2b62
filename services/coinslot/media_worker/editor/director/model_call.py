"""What the worker asks of the child that calls a language model."""

from dataclasses import dataclass, field

from coinslot.chassis.security.addresses import Networks


@dataclass(frozen=True)
class ModelCall:
    provider: str
    base_url: str
    model: str
    api_key: str = field(repr=False)
    # None for an administrator's model, which may be on the private network.
    networks: Networks | None
    timeout_seconds: float
