"""What an operator can set."""

import json
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from pydantic_settings import NoDecode

from coinslot.chassis.security.sealing import SecretKey
from coinslot.chassis.settings import CaseBlind, Listed, ServiceSettings, apple_key, url

WebUrl = Annotated[str, url("https", "http")]
# How far a provider's email address is trusted: not at all, for welcome credit, or for linking too.
EmailTrust = Annotated[Literal["none", "welcome", "link"], CaseBlind]


class OidcIssuer(BaseModel):
    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True)

    issuer: WebUrl
    client_ids: Listed[str] = Field(min_length=1)
    # Without it, the issuer's discovery document says where the keys are.
    jwks_url: WebUrl | None = None
    email_trust: EmailTrust = "link"


def _issuers(value: object) -> dict[str, OidcIssuer]:
    try:
        given = json.loads(value) if isinstance(value, str) else value
        issuers = TypeAdapter(dict[str, OidcIssuer]).validate_python(given)
    except json.JSONDecodeError as error:
        raise ValueError(f"must be JSON: {error}") from None
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "its top"
        cause = fault["msg"].removeprefix("Value error, ")
        raise ValueError(f"is wrong at {place}: {cause}") from None
    return {name.strip().lower(): issuer for name, issuer in issuers.items()}


def _redirect_uris(uris: list[str]) -> list[str]:
    if not all(":/" in uri and "#" not in uri and uri.isascii() for uri in uris):
        raise ValueError("must list absolute ASCII URIs with no fragment, such as myapp://done")
    return uris


class Settings(ServiceSettings):
    # Seals stored secrets, from `coinslot secrets`. In a list, the first seals and any opens.
    secret_key: SecretKey
    # How long an access token lasts.
    access_token_seconds: int = Field(default=3600, ge=10, le=86400)
    # How long a sign-in lasts without a refresh.
    refresh_token_days: int = Field(default=90, ge=1, le=3650)
    # How long an administrator's sign-in lasts.
    admin_session_seconds: int = Field(default=1800, ge=10, le=86400)

    # How many new guests of one client network get the guest credit in a day.
    guest_credits_per_network: int = Field(default=5, ge=0, le=10**6)
    # How many new guests in all get the guest credit in a day.
    guest_credits_per_day: int = Field(default=1000, ge=0, le=10**9)
    # How long a guest who never paid is kept without a refresh.
    guest_idle_days: int = Field(default=30, ge=2, le=3650)

    # Bundle ids and services ids. They turn on Sign in with Apple.
    apple_client_ids: Listed[str] = Field(default_factory=list)
    # Apple's public keys.
    apple_jwks_url: WebUrl = "https://appleid.apple.com/auth/keys"
    # Where an authorization code is traded.
    apple_token_url: WebUrl = "https://appleid.apple.com/auth/token"  # noqa: S105
    # Where a deleted user's token is revoked.
    apple_revoke_url: WebUrl = "https://appleid.apple.com/auth/revoke"
    # Your team, for revoking tokens.
    apple_team_id: str = ""
    # The id of that private key.
    apple_key_id: str = ""
    # The text of the `.p8` file. `\n` may stand for its line ends.
    apple_private_key: Annotated[SecretStr, AfterValidator(apple_key)] | None = None

    # Your apps' client ids. They turn on Google sign-in.
    google_client_ids: Listed[str] = Field(default_factory=list)
    # Google's public keys.
    google_jwks_url: WebUrl = "https://www.googleapis.com/oauth2/v3/certs"
    # Where the browser flow begins.
    google_authorize_url: WebUrl = "https://accounts.google.com/o/oauth2/v2/auth"
    # Where the browser flow's code is traded.
    google_token_url: WebUrl = "https://oauth2.googleapis.com/token"  # noqa: S105
    # The client of the browser flow.
    google_web_client_id: str = ""
    # The secret of Google's web client.
    google_web_client_secret: SecretStr | None = None
    # The only places where the browser flow may end.
    redirect_uris: Annotated[Listed[str], AfterValidator(_redirect_uris)] = Field(
        default_factory=list
    )

    # The project's URL. It turns on Supabase sign-in.
    supabase_url: WebUrl | None = None
    # Supabase's public keys, if they are not under the project's URL.
    supabase_jwks_url: WebUrl | None = None
    # How far an email address from Supabase is trusted: `none`, `welcome` or `link`.
    supabase_email_trust: EmailTrust = "welcome"

    # Other OpenID Connect issuers, as JSON. See docs/accounts.md.
    oidc_providers: Annotated[dict[str, OidcIssuer], NoDecode, BeforeValidator(_issuers)] = Field(
        default_factory=dict
    )

    @model_validator(mode="after")
    def _groups_are_whole(self) -> Self:
        for group in (
            ("apple_team_id", "apple_key_id", "apple_private_key"),
            ("google_web_client_id", "google_web_client_secret", "redirect_uris"),
        ):
            if len({bool(getattr(self, name)) for name in group}) > 1:
                names = ", ".join(f"COINSLOT_{name.upper()}" for name in group)
                raise ValueError(f"need all or none of {names}")
        return self
