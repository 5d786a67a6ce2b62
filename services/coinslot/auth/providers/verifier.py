"""Verifies what any provider has signed."""

import contextlib
import hashlib
import re
from typing import Any

import jwt

from coinslot.auth.accounts.users import valid_email
from coinslot.auth.providers import web
from coinslot.auth.providers.issuers import SUPABASE, Claims, Issuer
from coinslot.auth.providers.linking import Identity
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Invalid, Unauthenticated, UpstreamFailed
from coinslot.chassis.security.keyring import Keyring

_CLOCK_SKEW_SECONDS = 60
_MAX_SUBJECT_LENGTH = 255
_SHA256_HEX = re.compile("[0-9a-f]{64}")
_FAULTS: dict[type[Exception], str] = {
    jwt.InvalidAudienceError: "is for another app: its audience is not one of our client ids",
    jwt.InvalidIssuerError: "is from another issuer",
}


class IdentityTokenRefused(Unauthenticated):
    code = "IDENTITY_TOKEN_INVALID"

    def __init__(self, fault: str = "is not valid") -> None:
        super().__init__(f"The provider's token {fault}.")


class IdentityVerifier:
    def __init__(self, issuer: Issuer, clock: Clock) -> None:
        self._issuer = issuer
        self._clock = clock
        self._keys = Keyring(self.fetch_keys, clock)

    async def identify(self, token: str, nonce: str = "") -> tuple[Identity, Claims]:
        claims, now = await self.signed_claims(token), self._clock.now().timestamp()
        subject, expiry, start = claims.get("sub"), claims.get("exp"), claims.get("nbf", 0)
        if not (is_subject(subject) and all(type(t) in (int, float) for t in (expiry, start))):
            raise IdentityTokenRefused
        if not now < claims["exp"]:
            raise IdentityTokenRefused("has expired")
        if now + _CLOCK_SKEW_SECONDS < start:
            raise IdentityTokenRefused("is not valid yet")
        self._check_nonce(claims.get("nonce"), nonce)
        trust, email = self._issuer.trust(claims), None
        with contextlib.suppress(Invalid):
            email = valid_email(str(claims.get("email")))
        identity = Identity(
            self._issuer.name,
            claims["sub"],
            email,
            is_person=trust != "none",
            proves_email=trust == "link" and email is not None,
        )
        return identity, claims

    async def signed_claims(self, token: str) -> Claims:
        """Checks the signature, the issuer and the audience, and nothing about time."""
        issuer, token = self._issuer, token.strip()
        try:
            header = jwt.get_unverified_header(token)
            if issuer.name == SUPABASE and header.get("alg") == "HS256":
                raise IdentityTokenRefused(
                    "is signed with HS256, for which Supabase publishes no key. "
                    "Move the project to asymmetric JWT signing keys"
                )
            # The published key decides the algorithm; the token only names the key.
            key = await self._keys.find(header.get("kid", ""))
            if key is None or key.algorithm_name not in issuer.algorithms:
                raise IdentityTokenRefused("is not signed with one of the provider's keys")
            return jwt.decode(
                token,
                key.key,
                algorithms=[key.algorithm_name],
                audience=issuer.audiences,
                issuer=issuer.urls,
                options={"verify_exp": False, "verify_iat": False, "verify_nbf": False},
            )
        except jwt.PyJWTError as error:
            raise IdentityTokenRefused(_FAULTS.get(type(error), "is not valid")) from None

    def _check_nonce(self, held: object, given: str) -> None:
        """A token with a hashed nonce is worthless to whoever intercepts it without the nonce."""
        if self._issuer.nonce == "unused" or not (held or given):
            return
        # Excusing a plain nonce loses nothing, because anyone who has the token can read it there.
        if self._issuer.invents_nonce and not given and not _SHA256_HEX.fullmatch(str(held)):
            return
        accepted = [hashlib.sha256(given.encode()).hexdigest()]
        if self._issuer.nonce == "plain_or_hashed":
            accepted.append(given)
        if not given or held not in accepted:
            raise IdentityTokenRefused("does not match nonce")

    async def fetch_keys(self) -> list[dict[str, Any]]:
        label = "oidc" if "/" in self._issuer.name else self._issuer.name
        url = self._issuer.jwks_url
        if url is None:
            discovery = f"{self._issuer.urls[0]}/.well-known/openid-configuration"
            url = str((await web.call(f"{label}.discovery", discovery)).get("jwks_uri"))
        keys = (await web.call(f"{label}.keys", url)).get("keys")
        if not isinstance(keys, list):
            raise UpstreamFailed(f"{label}.keys: the reply is not a key set")
        # An issuer with a single key need not name it.
        return [
            key | {"kid": str(key.get("kid", ""))}
            for key in keys
            if isinstance(key, dict) and key.get("use", "sig") == "sig"
        ]


def is_subject(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= _MAX_SUBJECT_LENGTH and value.isprintable()
