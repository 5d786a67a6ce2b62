"""A random secret that is made once, so that what derives from it outlives COINSLOT_SECRET_KEY."""

import hmac
import secrets
from dataclasses import dataclass, field

import sqlalchemy as sa

from coinslot.auth.tables import root_secret
from coinslot.chassis.database import Transaction, advisory_lock
from coinslot.chassis.sealing import Sealer


@dataclass(frozen=True)
class RootSecret:
    _key: bytes = field(repr=False)

    def derive(self, purpose: str, text: str = "") -> str:
        """A keyed hash, in hex."""
        return hmac.new(self._key, f"{purpose}\0{text}".encode(), "sha256").hexdigest()


async def load(tx: Transaction, sealer: Sealer) -> RootSecret:
    """It is sealed afresh at each start, so that a replaced key can then be dropped."""
    await advisory_lock(tx, "root_secret")
    sealed = await tx.scalar(root_secret.delete().returning(root_secret.c.sealed))
    key = sealer.open(sealed) if sealed else secrets.token_bytes(32)
    await tx.execute(sa.insert(root_secret).values(sealed=sealer.seal(key)))
    return RootSecret(key)
