"""Verifies users' access tokens and services' credentials."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

import jwt
from cachetools import LRUCache

from coinslot.chassis import credentials
from coinslot.chassis.access import Caller
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Unauthenticated
from coinslot.chassis.keyring import Keyring

ISSUER = "coinslot"
AUDIENCE = "coinslot"
ALGORITHM = "ES256"
# The gateway never fetches keys on demand, so a key must be published this long before its use.
GATEWAY_KEY_REFRESH_SECONDS = 60

_CACHED_TOKENS = 20_000


class TokenExpired(Unauthenticated):
    code = "TOKEN_EXPIRED"
    default_detail = "The token has expired."


class Verifier:
    def __init__(
        self, service: str, service_keys: Mapping[str, str], user_keys: Keyring, clock: Clock
    ) -> None:
        self._service = service
        self._service_keys = {name: credentials.public_key(k) for name, k in service_keys.items()}
        self._user_keys = user_keys
        self._clock = clock
        self._verified: LRUCache[str, tuple[Caller, float]] = LRUCache(_CACHED_TOKENS)

    async def caller(self, authorization: str) -> Caller:
        """Who an `Authorization` header belongs to."""
        verified = self._verified.get(authorization)
        if verified is None:
            verified = self._verified[authorization] = await self._verify(authorization)
        caller, expires_at = verified
        if self._clock.now().timestamp() >= expires_at:
            raise TokenExpired
        return caller

    async def _verify(self, authorization: str) -> tuple[Caller, float]:
        scheme, _, token = authorization.partition(" ")
        if scheme.lower() != "bearer":
            raise Unauthenticated
        token = token.strip()
        try:
            # The key decides the algorithm and the audience; the token only names the key.
            key_id = jwt.get_unverified_header(token).get("kid", "")
            if key_id in self._service_keys:
                key = self._service_keys[key_id]
                claims = _decode(token, key, credentials.ALGORITHM, audience=self._service)
                return Caller(service=key_id), float(claims["exp"])
            user_key = await self._user_keys.find(key_id)
            if user_key is None:
                raise Unauthenticated
            claims = _decode(token, user_key.key, ALGORITHM, audience=AUDIENCE, issuer=ISSUER)
            caller = Caller(user_id=UUID(claims["sub"]), admin=claims.get("admin") is True)
            return caller, float(claims["exp"])
        except (jwt.PyJWTError, ValueError, TypeError):
            raise Unauthenticated from None


def _decode(token: str, key: Any, algorithm: str, **expected: Any) -> dict[str, Any]:
    # Expiry is checked on every call instead, by the injected clock.
    return jwt.decode(
        token,
        key,
        algorithms=[algorithm],
        options={"require": ["exp", "sub"], "verify_exp": False, "verify_iat": False},
        **expected,
    )
