"""The catalog's backends: a team's own servers behind the metered proxy, and their prices."""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, ByteSize, Field, StringConstraints

from coinslot.catalog.tables import (
    Amount,
    Cost,
    JsonTable,
    Mistake,
    Size,
    SwitchName,
    Table,
    UnitName,
)

MAX_BACKENDS = 100
# No call through the proxy lasts longer.
MAX_CALL_SECONDS = 3600

_ROUTE = re.compile(r"(GET|POST|PUT|PATCH|DELETE) (?=/)(/([\w.~:@-]+|\{\w+\}))*/?", re.ASCII)


def _url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("must be an http:// or https:// address")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError("can't have a password, a query or a fragment; a key goes in key_env")
    return url.rstrip("/")


def _route(text: str) -> str:
    verb, _, path = " ".join(text.split()).partition(" ")
    route = f"{verb.upper()} {path}"
    if not _ROUTE.fullmatch(route) or {".", ".."} & set(path.split("/")):
        raise ValueError('a route is a method and a path, as in "POST /render/{scene}"')
    return route


Rate = Annotated[Decimal, Field(ge=0, le=10**9, decimal_places=6)]
Count = Annotated[int, Field(strict=True, ge=1, le=10**7)]
ModelName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][\w.:/@-]*$", max_length=100)]
RouteName = Annotated[str, StringConstraints(max_length=100), AfterValidator(_route)]


class Offer(Table):
    """The keys that models and routes share."""

    requires: SwitchName | None = None
    # The operator's cost for each unit that is spent here. It overrides the unit's `cost`.
    cost: Cost | None = None
    per_call: Amount | None = None


class Model(Offer):
    """Priced by tokens, or by the call if it makes images, speech or transcripts."""

    # The backend's name for the model, if it is not the app's.
    upstream: str | None = Field(default=None, min_length=1)
    input_per_million: Rate | None = None
    cached_input_per_million: Rate | None = None
    # A model without this price only makes embeddings.
    output_per_million: Rate | None = None
    max_output_tokens: Count = 4096
    # The tokens that are held for each image in a prompt.
    max_image_tokens: Count = 5000
    # Request fields that apps may set, beyond those that the proxy knows to be harmless.
    fields: frozenset[str] = frozenset()
    # Request fields that the operator fixes, whatever an app sends.
    input: JsonTable = {}

    def mistakes(self) -> Iterator[Mistake]:
        if self.input_per_million is None:
            if self.per_call is None or self.output_per_million or self.cached_input_per_million:
                yield Mistake("", "it needs input_per_million, or else per_call alone")
        elif self.per_call is not None:
            yield Mistake("", "it can't have both per_call and prices for tokens")
        elif (self.cached_input_per_million or 0) > self.input_per_million:
            yield Mistake("cached_input_per_million", "can't be above input_per_million")


class Route(Offer):
    per_second: Annotated[Rate, Field(gt=0)] | None = None
    max_seconds: int | None = Field(default=None, strict=True, ge=1, le=MAX_CALL_SECONDS)

    def mistakes(self) -> Iterator[Mistake]:
        if (self.per_call is None) == (self.per_second is None):
            yield Mistake("", "it needs either per_call or per_second")
        elif (self.per_second is None) != (self.max_seconds is None):
            yield Mistake("", "per_second and max_seconds go together")


class Backend(Table):
    kind: Literal["openai", "anthropic", "http"]
    url: Annotated[str, AfterValidator(_url)]
    # The environment variable that holds the backend's key.
    key_env: Annotated[str, StringConstraints(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")] | None = None
    # The header that carries the bare key, for a backend that doesn't take its kind's usual one.
    key_header: Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9-]+$")] | None = None
    unit: UnitName
    models: dict[ModelName, Model] = Field(default={}, max_length=500)
    routes: dict[RouteName, Route] = Field(default={}, max_length=500)
    # The field that caps a chat's output. Unset, it follows from the address.
    cap_field: Literal["max_tokens", "max_completion_tokens"] | None = None
    on_hangup: Literal["cancel", "finish"] = "cancel"
    # The next three limits apply to each replica of session-proxy.
    max_calls: Count = 100
    max_calls_per_user: Count = 16
    max_queued: int = Field(default=100, strict=True, ge=0, le=100_000)
    queue_seconds: float = Field(default=10, gt=0, le=300)
    # How long the backend may stay silent.
    timeout_seconds: float = Field(default=300, gt=0, le=MAX_CALL_SECONDS)
    max_body: Size = Field(default=ByteSize(32 * 2**20), gt=0, le=2**34)

    def mistakes(self) -> Iterator[Mistake]:
        sold, other = ("routes", "models") if self.kind == "http" else ("models", "routes")
        if getattr(self, other) or not getattr(self, sold):
            yield Mistake("", f"a backend of kind {self.kind} needs {sold}, and has no {other}")
        if self.key_header and not self.key_env:
            yield Mistake("key_header", "needs key_env")
        if self.cap_field and self.kind != "openai":
            yield Mistake("cap_field", "is only for a backend of kind openai")
        for name, model in self.models.items():
            if self.kind == "anthropic" and model.output_per_million is None:
                yield Mistake(f"models.{name}", "it needs prices for input and output tokens")
