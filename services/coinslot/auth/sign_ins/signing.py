"""The keys that sign access tokens. They live sealed in the database, so that replicas share them.

A key is published before it signs, and until the last token that it signed has expired.
"""

import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Literal

import jwt
import sqlalchemy as sa
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from coinslot.auth.tables import signing_keys
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.security import tokens
from coinslot.chassis.security.sealing import Sealer

# Several of the gateway's refreshes, in case one fails.
PUBLISHED_AHEAD = timedelta(seconds=5 * tokens.GATEWAY_KEY_REFRESH_SECONDS)

_CLOCK_SKEW = timedelta(minutes=1)


@dataclass(frozen=True)
class SigningKey:
    id: str
    private: ec.EllipticCurvePrivateKey
    signs_at: datetime
    state: Literal["pending", "signing", "retiring"]

    def public_jwk(self) -> dict[str, str]:
        point = ECAlgorithm.to_jwk(self.private.public_key(), as_dict=True)
        return point | {"kid": self.id, "alg": tokens.ALGORITHM, "use": "sig"}


class SigningKeys:
    def __init__(self, sealer: Sealer, longest_token: timedelta, clock: Clock) -> None:
        self._sealer = sealer
        self._kept_for = longest_token + _CLOCK_SKEW
        self._clock = clock
        self._opened: dict[str, ec.EllipticCurvePrivateKey] = {}

    async def prepare(self, tx: Transaction) -> None:
        """Make the first key, or seal the keys afresh so that a replaced secret can be dropped."""
        await advisory_lock(tx, "signing_keys")
        rows = (await tx.execute(sa.select(signing_keys))).all()
        for row in rows:
            sealed = self._sealer.seal(self._sealer.open(row.sealed_key))
            await tx.execute(signing_keys.update().filter_by(id=row.id).values(sealed_key=sealed))
        if not rows:
            await self._add(tx, self._clock.now())

    async def rotate(self, tx: Transaction) -> None:
        await advisory_lock(tx, "signing_keys")
        keys = await self.published(tx)
        if keys[-1].state != "pending":
            await self._add(tx, self._clock.now() + PUBLISHED_AHEAD)
            await tx.execute(
                signing_keys.delete().where(signing_keys.c.signs_at < keys[0].signs_at)
            )

    async def published(self, tx: Transaction) -> list[SigningKey]:
        """Oldest first. They are read each time, so that no replica lags behind a rotation."""
        now = self._clock.now()
        rows = (await tx.execute(sa.select(signing_keys).order_by(signing_keys.c.signs_at))).all()
        # The first key signs even on a replica whose clock is behind the one that made it.
        signer = sum(row.signs_at <= now for row in rows[1:])
        oldest = sum(row.signs_at + self._kept_for <= now for row in rows[1:])
        return [
            SigningKey(
                row.id,
                self._open(row.id, row.sealed_key),
                row.signs_at,
                "signing" if place == signer else "pending" if place > signer else "retiring",
            )
            for place, row in enumerate(rows)
            if place >= oldest
        ]

    async def sign(self, tx: Transaction, claims: dict[str, Any]) -> str:
        [key] = [key for key in await self.published(tx) if key.state == "signing"]
        claims = {"iss": tokens.ISSUER, "aud": tokens.AUDIENCE, **claims}
        return jwt.encode(claims, key.private, tokens.ALGORITHM, headers={"kid": key.id})

    async def read(self, tx: Transaction, token: str) -> dict[str, Any] | None:
        """The claims of a token that we signed, expired or not."""
        keys = {key.id: key.private for key in await self.published(tx)}
        try:
            return jwt.decode(
                token,
                keys[jwt.get_unverified_header(token)["kid"]].public_key(),
                algorithms=[tokens.ALGORITHM],
                audience=tokens.AUDIENCE,
                options={"verify_exp": False, "verify_iat": False},
            )
        except (jwt.PyJWTError, KeyError):
            return None

    async def _add(self, tx: Transaction, signs_at: datetime) -> None:
        scalar = ec.generate_private_key(ec.SECP256R1()).private_numbers().private_value
        key = {"id": secrets.token_hex(8), "sealed_key": self._sealer.seal(scalar.to_bytes(32))}
        await tx.execute(signing_keys.insert().values(signs_at=signs_at, **key))

    def _open(self, key_id: str, sealed: bytes) -> ec.EllipticCurvePrivateKey:
        if key_id not in self._opened:
            scalar = int.from_bytes(self._sealer.open(sealed))
            self._opened[key_id] = ec.derive_private_key(scalar, ec.SECP256R1())
        return self._opened[key_id]
