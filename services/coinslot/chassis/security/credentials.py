"""How a service proves who it is: a short token, signed with its own key, for one callee.

No issuer is involved, so billing goes on while auth is down; and a callee can't reuse what
it was shown, because the token names it as the audience.
"""

import base64
from datetime import datetime, timedelta

import jwt
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from coinslot.chassis.clock import Clock

ALGORITHM = "EdDSA"
LIFETIME = timedelta(minutes=10)

# The name under which an operator's own tools and services call.
OPERATOR = "operator"


def generate() -> str:
    return base64.urlsafe_b64encode(Ed25519PrivateKey.generate().private_bytes_raw()).decode()


def variable_of(name: str) -> str:
    """Names a service's key where one file or shell holds them all."""
    return f"COINSLOT_SERVICE_KEY_{name.upper().replace('-', '_')}"


def public_half(key: str) -> str:
    return base64.urlsafe_b64encode(private_key(key).public_key().public_bytes_raw()).decode()


def private_key(text: str) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(_key_bytes(text))


def public_key(text: str) -> Ed25519PublicKey:
    return Ed25519PublicKey.from_public_bytes(_key_bytes(text))


def _key_bytes(text: str) -> bytes:
    try:
        raw = base64.urlsafe_b64decode(text.strip() + "==")
    except ValueError:
        raw = b""
    if len(raw) != 32:
        raise ValueError("must hold 32-byte keys in base64, as `coinslot secrets` prints them")
    return raw


class Credential:
    def __init__(self, name: str, key: str, clock: Clock) -> None:
        self._name = name
        self._key = private_key(key)
        self._clock = clock
        self._tokens: dict[str, tuple[str, datetime]] = {}

    def token_for(self, callee: str) -> str:
        now = self._clock.now()
        token, renew_at = self._tokens.get(callee, ("", now))
        if now >= renew_at:
            claims = {"sub": self._name, "aud": callee, "exp": now + LIFETIME}
            token = jwt.encode(claims, self._key, ALGORITHM, headers={"kid": self._name})
            self._tokens[callee] = token, now + LIFETIME / 2
        return token
