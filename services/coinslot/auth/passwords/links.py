"""The links that we mail. Each names the state of its account, and dies when that changes."""

import json
from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.auth.accounts import users
from coinslot.auth.accounts.users import User
from coinslot.auth.root_secret import RootSecret
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import Invalid
from coinslot.chassis.security.sealing import Sealer


class LinkRefused(Invalid):
    code = "LINK_INVALID"
    default_detail = "This link has expired or was already used. Ask for a new one."


@dataclass(frozen=True)
class Kind:
    template: str
    page: str
    lifetime: timedelta


VERIFY = Kind("verify_email", "verify-email", timedelta(hours=24))
RESET = Kind("reset_password", "reset-password", timedelta(hours=1))


@dataclass
class Links:
    public_url: str
    secret: RootSecret
    sealer: Sealer
    clock: Clock

    def mail(self, kind: Kind, user: User) -> MailRequested:
        """The mail goes to the address on record, and never to a spelling that a stranger typed."""
        expiry = int((self.clock.now() + kind.lifetime).timestamp())
        content = user.id.bytes + expiry.to_bytes(6) + self._state_of(user)
        token = self.secret.stamp(kind.template, content)
        link = f"{self.public_url.rstrip('/')}/auth/pages/{kind.page}?token={token}"
        sealed = self.sealer.seal(json.dumps({"link": link, "token": token}).encode())
        return MailRequested(
            user_id=str(user.id), to=str(user.email), template=kind.template, sealed_values=sealed
        )

    async def open(self, tx: Transaction, kind: Kind, token: str, *, lock: bool = False) -> User:
        content = self.secret.unstamp(kind.template, token)
        if content and self.clock.now().timestamp() < int.from_bytes(content[16:22]):
            user = await users.find(tx, lock=lock, id=UUID(bytes=content[:16]))
            if user and content[22:] == self._state_of(user):
                return user
        raise LinkRefused

    def _state_of(self, user: User) -> bytes:
        return bytes.fromhex(self.secret.derive("link", f"{user.password_resets} {user.mailbox}"))[
            :8
        ]
