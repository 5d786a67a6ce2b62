"""The providers that the settings name, and how far each one's claims are believed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from coinslot.auth.settings import EmailTrust, Settings

Claims = Mapping[str, Any]

APPLE = "apple"
GOOGLE = "google"
SUPABASE = "supabase"

_PUBLIC_KEY_ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "ES256", "ES384", "EdDSA")


@dataclass(frozen=True)
class Issuer:
    # The provider's name in stored identities.
    name: str
    urls: Sequence[str]
    audiences: Sequence[str]
    jwks_url: str | None
    trust: Callable[[Claims], EmailTrust]
    algorithms: Sequence[str] = ("RS256",)
    # How a token holds the app's nonce.
    nonce: Literal["hashed", "plain_or_hashed", "unused"] = "plain_or_hashed"
    # Whether the provider's SDK makes up a nonce when the app gives none, and never shows it.
    invents_nonce: bool = False


def _verified(claims: Claims) -> bool:
    return str(claims.get("email_verified")).lower() == "true"


def _apple_trust(claims: Claims) -> EmailTrust:
    if not claims.get("email"):
        return "welcome"
    return "link" if _verified(claims) else "none"


def _google_trust(claims: Claims) -> EmailTrust:
    """Google vouches only for mailboxes that it hosts. Any other may have changed hands."""
    email = str(claims.get("email") or "").strip().lower()
    if email and not _verified(claims):
        return "none"
    hosted = email.endswith(("@gmail.com", "@googlemail.com")) or claims.get("hd")
    return "link" if hosted else "welcome"


def _supabase_trust(setting: EmailTrust) -> Callable[[Claims], EmailTrust]:
    # Supabase's only `email_verified` is in `user_metadata`, which the user writes.
    return lambda claims: "none" if claims.get("is_anonymous") else setting


def _oidc_trust(setting: EmailTrust) -> Callable[[Claims], EmailTrust]:
    return lambda claims: setting if _verified(claims) and claims.get("email") else "none"


def configured(settings: Settings) -> dict[str, Issuer]:
    """By their route under `/auth/`."""
    issuers = {
        f"oidc/{name}": Issuer(
            # A subject is unique only within its issuer, whatever the setting calls that.
            oidc.issuer.rstrip("/"),
            [oidc.issuer.rstrip("/"), oidc.issuer.rstrip("/") + "/"],
            oidc.client_ids,
            oidc.jwks_url,
            _oidc_trust(oidc.email_trust),
            _PUBLIC_KEY_ALGORITHMS,
        )
        for name, oidc in settings.oidc_providers.items()
    }
    if audiences := settings.apple_client_ids:
        urls = ["https://appleid.apple.com", "https://account.apple.com"]
        issuers[APPLE] = Issuer(
            APPLE, urls, audiences, settings.apple_jwks_url, _apple_trust, nonce="hashed"
        )
    if audiences := [*filter(None, [*settings.google_client_ids, settings.google_web_client_id])]:
        urls = ["https://accounts.google.com", "accounts.google.com"]
        issuers[GOOGLE] = Issuer(
            GOOGLE, urls, audiences, settings.google_jwks_url, _google_trust, invents_nonce=True
        )
    if settings.supabase_url:
        url = settings.supabase_url.rstrip("/").removesuffix("/auth/v1") + "/auth/v1"
        issuers[SUPABASE] = Issuer(
            SUPABASE,
            [url],
            ["authenticated"],
            settings.supabase_jwks_url or f"{url}/.well-known/jwks.json",
            _supabase_trust(settings.supabase_email_trust),
            ("ES256", "RS256"),
            nonce="unused",
        )
    return issuers
