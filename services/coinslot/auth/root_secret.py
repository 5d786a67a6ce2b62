"""A random secret that is made once, so that what derives from it outlives COINSLOT_SECRET_KEY."""

import base64
import hmac
import secrets
from dataclasses import dataclass, field

import sqlalchemy as sa
from pydantic import SecretStr

from coinslot.auth.tables import root_secret
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.security.sealing import Sealer

_MAC_BYTES = 24


@dataclass(frozen=True)
class RootSecret:
    _key: bytes = field(repr=False)

    def derive(self, purpose: str, text: str = "") -> str:
        """A keyed hash, in hex."""
        return hmac.new(self._key, f"{purpose}\0{text}".encode(), "sha256").hexdigest()

    def sealer(self) -> Sealer:
        return Sealer(SecretStr(self.derive("sealing")))

    def stamp(self, purpose: str, content: bytes) -> str:
        """A token that shows its content and that only we can make, so none needs to be stored."""
        mac = bytes.fromhex(self.derive(purpose, content.hex()))[:_MAC_BYTES]
        return base64.urlsafe_b64encode(content + mac).decode().rstrip("=")

    def unstamp(self, purpose: str, token: str) -> bytes | None:
        token = token.strip()
        try:
            content = base64.urlsafe_b64decode(token + "==")[:-_MAC_BYTES]
        except ValueError:
            return None
        return content if hmac.compare_digest(self.stamp(purpose, content), token) else None


async def load(tx: Transaction, sealer: Sealer) -> RootSecret:
    """The secret is encrypted again at each start, so that a replaced key can then be dropped."""
    await advisory_lock(tx, "root_secret")
    sealed = await tx.scalar(root_secret.delete().returning(root_secret.c.sealed))
    key = sealer.open(sealed) if sealed else secrets.token_bytes(32)
    await tx.execute(sa.insert(root_secret).values(sealed=sealer.seal(key)))
    return RootSecret(key)
