"""Verifies users' access tokens and services' credentials."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from uuid import UUID

import jwt
from cachetools import LRUCache

from coinslot.chassis.errors import Unauthenticated
from coinslot.chassis.security import credentials
from coinslot.chassis.security.access import Caller
from coinslot.chassis.security.keyring import Keyring

ISSUER = "coinslot"
AUDIENCE = "coinslot"
ALGORITHM = "ES256"
# The gateway never fetches keys on demand, so a key must be published this long before its use.
GATEWAY_KEY_REFRESH_SECONDS = 60

_CACHED_TOKENS = 20_000


class TokenExpired(Unauthenticated):
    code = "TOKEN_EXPIRED"
    default_detail = "The token has expired."


class TokenVerifier:
    def __init__(self, service: str, service_keys: Mapping[str, str], user_keys: Keyring) -> None:
        self._service = service
        self._service_keys = {name: credentials.public_key(k) for name, k in service_keys.items()}
        self._user_keys = user_keys
        self._verified: LRUCache[str, Caller] = LRUCache(_CACHED_TOKENS)

    async def caller(self, authorization: str) -> Caller:
        """Who an `Authorization` header belongs to, or did: expiry is the gate's to check."""
        caller = self._verified.get(authorization)
        if caller is None:
            caller = self._verified[authorization] = await self._verify(authorization)
        return caller

    async def _verify(self, authorization: str) -> Caller:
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
                return Caller(service=key_id, expires_at=float(claims["exp"]))
            user_key = await self._user_keys.find(key_id)
            if user_key is None:
                raise Unauthenticated
            return _issued_to(
                _decode(token, user_key.key, ALGORITHM, audience=AUDIENCE, issuer=ISSUER)
            )
        except (jwt.PyJWTError, KeyError, ValueError, TypeError):
            raise Unauthenticated from None


def _issued_to(claims: dict[str, Any]) -> Caller:
    """The caller of a token from auth: a user, or with `rpcs`, an operator's own service."""
    caller = Caller(sign_in_id=claims["sid"], expires_at=float(claims["exp"]))
    if "rpcs" in claims:
        return replace(caller, service=claims["sub"], rpcs=frozenset(claims["rpcs"]))
    return replace(
        caller,
        user_id=UUID(claims["sub"]),
        admin=claims.get("admin") is True,
        password_given_at=claims.get("auth_time", 0),
    )


def _decode(token: str, key: Any, algorithm: str, **expected: Any) -> dict[str, Any]:
    # Expiry is checked on every call instead, by the injected clock.
    return jwt.decode(
        token,
        key,
        algorithms=[algorithm],
        options={"require": ["exp", "sub"], "verify_exp": False, "verify_iat": False},
        **expected,
    )
