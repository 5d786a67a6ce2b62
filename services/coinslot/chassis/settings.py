"""Settings come from `COINSLOT_*` environment variables, and are checked at start."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import urlsplit

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    IPvAnyNetwork,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from coinslot.chassis.errors import SetupError
from coinslot.chassis.registry import SCHEMA_PREFIX_PARAMETER
from coinslot.chassis.security import credentials

PREFIX = "COINSLOT_"

T = TypeVar("T")


def _fold(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _items(value: object) -> object:
    if not isinstance(value, str):
        return value
    return [item.strip() for item in value.split(",") if item.strip()]


def _pairs(value: object) -> object:
    if not isinstance(value, str):
        return value
    pairs = [item.partition("=") for item in value.split(",") if item.strip()]
    if not all(equals for _, equals, _ in pairs):
        raise ValueError("must look like name=value,name=value")
    return {name.strip(): text.strip() for name, _, text in pairs}


def joined(pairs: dict[str, str]) -> str:
    """The text of a `Pairs` setting."""
    return ",".join(f"{name}={value}" for name, value in pairs.items())


def url(*schemes: str) -> AfterValidator:
    """Checks a URL's scheme without quoting the URL, which may hold a password."""

    def check(value: str | SecretStr) -> str | SecretStr:
        text = value if isinstance(value, str) else value.get_secret_value()
        if urlsplit(text).scheme.partition("+")[0] not in schemes or "://" not in text:
            raise ValueError(f"must be a URL that starts with {schemes[0]}://")
        return value

    return AfterValidator(check)


def _schema_prefix(value: str) -> str:
    if not re.fullmatch(r"((?!pg_)[a-z_][a-z0-9_]{0,39})?", value):
        raise ValueError(
            "must be up to 40 letters, digits and underscores, and not start with a digit or pg_"
        )
    return value


def apple_key(value: SecretStr) -> SecretStr:
    # An environment file has one line for each value, so line ends may be written as \n.
    pem = value.get_secret_value().replace("\\n", "\n").strip()
    try:
        key = load_pem_private_key(pem.encode(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or key.curve.name != "secp256r1":
        raise ValueError("must be the text of the .p8 file from Apple")
    return SecretStr(pem)


def _service_key(value: SecretStr) -> SecretStr:
    credentials.private_key(value.get_secret_value())
    return value


def _public_keys(value: dict[str, str]) -> dict[str, str]:
    for key in value.values():
        credentials.public_key(key)
    return value


CaseBlind = BeforeValidator(_fold)
Listed = Annotated[list[T], NoDecode, BeforeValidator(_items)]
Pairs = Annotated[dict[str, str], NoDecode, BeforeValidator(_pairs)]


class Settings(BaseSettings):
    """What every command reads."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, extra="ignore", str_strip_whitespace=True
    )

    # `development` adds the test routes. `coinslot up` defaults to it.
    mode: Annotated[Literal["development", "production"], CaseBlind] = "production"
    # `debug`, `info`, `warning` or `error`.
    log_level: Annotated[Literal["debug", "info", "warning", "error"], CaseBlind] = "info"
    # The path of your catalog. Unset is the one that ships.
    catalog: Path | None = None
    # Where clients reach the gateway, for links in mail and redirects.
    public_url: Annotated[str, url("https", "http")] = "http://127.0.0.1:8000"
    # Where services listen, as `auth=host:port,…`. Unset is `<name>:50051`.
    addresses: Pairs = Field(default_factory=dict)
    # A folder with `tls.crt`, `tls.key` and `ca.crt`. It turns on mutual TLS.
    tls_dir: Path | None = None
    # Where to serve Prometheus, as `host:port`.
    metrics_listen: str = ""

    @property
    def development(self) -> bool:
        return self.mode == "development"

    def address_of(self, service: str) -> str:
        """Where a service listens. The default suits Compose and Kubernetes."""
        return self.addresses.get(service, f"{service}:50051")


class DatabaseSettings(Settings):
    # PostgreSQL 16 or later, as `postgres://…?sslmode=…`.
    database_url: Annotated[SecretStr, url("postgres", "postgresql")]
    # A process has two pools of up to this many connections.
    database_pool_size: int = Field(default=8, ge=1, le=200)
    # Goes before each schema's name: `coinslot_` gives `coinslot_auth`. Choose it before migrating.
    schema_prefix: Annotated[str, CaseBlind, AfterValidator(_schema_prefix)] = ""

    @model_validator(mode="after")
    def _add_prefix_to_url(self) -> Self:
        """The URL carries the prefix, so that nothing can connect and forget it."""
        if self.schema_prefix:
            address, _, query = self.database_url.get_secret_value().partition("?")
            parameters = filter(None, [query, f"{SCHEMA_PREFIX_PARAMETER}={self.schema_prefix}"])
            self.database_url = SecretStr(f"{address}?{'&'.join(parameters)}")
        return self


class ServiceSettings(DatabaseSettings):
    """What every service reads. Each adds its own in a subclass."""

    # NATS with JetStream. List a cluster's servers with commas.
    nats_url: Annotated[SecretStr, url("nats", "tls")]
    # The path of a NATS `.creds` file, which holds a user's JWT and seed.
    nats_credentials_file: Path | None = None
    # Where to serve gRPC.
    listen: str = "[::]:50051"
    # A second address that serves only health, without TLS.
    probe_listen: str = ""
    # This service's own key, from `coinslot secrets`.
    service_key: Annotated[SecretStr, AfterValidator(_service_key)]
    # Every service's public key, from `coinslot secrets`.
    service_public_keys: Annotated[Pairs, AfterValidator(_public_keys)]
    # `off` is for benchmarks.
    rate_limits: Annotated[bool, CaseBlind] = True
    # The addresses or networks that administrators may call from. Unset is any.
    admin_networks: Listed[IPvAnyNetwork] = Field(default_factory=list)
    # How long calls under way get to finish after SIGTERM.
    drain_seconds: float = Field(default=20, ge=0, le=3600)
    # The first pause before a failed event is tried again. It doubles up to 30 s.
    event_retry_seconds: float = Field(default=1, gt=0, le=30)
    # How long to keep closed sessions and the receipts of holds and debits. Unset is for good.
    retention_days: int | None = Field(default=None, ge=31, le=36_500)


S = TypeVar("S", bound=Settings)


def load(kind: type[S], **overrides: Any) -> S:
    """Read the environment, or name each variable at fault, and never its value."""
    try:
        return kind(**overrides)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            name = f"{PREFIX}{str(fault['loc'][0]).upper()}" if fault["loc"] else "Settings"
            cause = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
            faults.append(f"{name} {'is not set' if fault['type'] == 'missing' else cause}")
        raise SetupError("; ".join(faults) + ".") from None
