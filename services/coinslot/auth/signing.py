"""Signs access tokens. The key lives sealed in the database, so that replicas share it."""

import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID, uuid4

import jwt
import sqlalchemy as sa
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from coinslot.auth.tables import signing_keys
from coinslot.chassis import tokens
from coinslot.chassis.database import Transaction, advisory_lock
from coinslot.chassis.sealing import Sealer


@dataclass(frozen=True)
class SigningKey:
    id: str
    private: ec.EllipticCurvePrivateKey

    def sign(self, user_id: UUID, now: datetime, lifetime: timedelta, **more: object) -> str:
        claims = {
            "iss": tokens.ISSUER,
            "aud": tokens.AUDIENCE,
            "sub": str(user_id),
            "sid": str(uuid4()),
            "iat": now,
            "exp": now + lifetime,
            **more,
        }
        return jwt.encode(claims, self.private, tokens.ALGORITHM, headers={"kid": self.id})

    def public_jwk(self) -> dict[str, str]:
        point = ECAlgorithm.to_jwk(self.private.public_key(), as_dict=True)
        return point | {"kid": self.id, "alg": tokens.ALGORITHM, "use": "sig"}


async def current_key(tx: Transaction, sealer: Sealer, now: datetime) -> SigningKey:
    """The key to sign with, made by whichever replica starts first."""
    await advisory_lock(tx, "signing_keys")
    row = (await tx.execute(sa.select(signing_keys))).first()
    if row is not None:
        scalar = int.from_bytes(sealer.open(row.sealed_key))
        return SigningKey(row.id, ec.derive_private_key(scalar, ec.SECP256R1()))
    key = SigningKey(secrets.token_hex(8), ec.generate_private_key(ec.SECP256R1()))
    sealed = sealer.seal(key.private.private_numbers().private_value.to_bytes(32))
    await tx.execute(signing_keys.insert().values(id=key.id, sealed_key=sealed, created_at=now))
    return key
