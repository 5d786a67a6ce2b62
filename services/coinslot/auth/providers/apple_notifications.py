"""What Apple tells us about its users' accounts."""

import contextlib
import json
from dataclasses import dataclass

import sqlalchemy as sa

from coinslot.api.auth.v1.events_pb2 import ForwardingChanged
from coinslot.auth.accounts import users
from coinslot.auth.accounts.lifecycle import Lifecycle
from coinslot.auth.accounts.users import User
from coinslot.auth.providers.issuers import APPLE, Claims
from coinslot.auth.providers.linking import lock_identity
from coinslot.auth.providers.verifier import is_subject
from coinslot.auth.sign_ins import sign_ins
from coinslot.auth.tables import apple_tokens, identities
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Invalid
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.rpc.wire import timestamp

# No time in seconds is this large, and no recent one in milliseconds is this small.
_MILLISECONDS_FROM = 10**11


@dataclass(frozen=True)
class Notification:
    type: str
    subject: str
    # In seconds since the epoch, if Apple said.
    at: float | None

    @classmethod
    def of(cls, claims: Claims) -> "Notification":
        event = claims.get("events")
        if isinstance(event, str):
            with contextlib.suppress(ValueError):
                event = json.loads(event)
        if not isinstance(event, dict) or not is_subject(event.get("sub")):
            raise Invalid("payload holds no event about a user.", field="payload")
        at = event.get("event_time", claims.get("iat"))
        if not isinstance(at, int | float):
            at = None
        elif at >= _MILLISECONDS_FROM:
            at /= 1000
        return cls(str(event.get("type")), event["sub"], at)


@dataclass
class AppleNotifications:
    database: Database
    outbox: Outbox
    lifecycle: Lifecycle
    clock: Clock

    async def handle(self, notification: Notification) -> None:
        key = {"provider": APPLE, "subject": notification.subject}
        async with self.database.transaction() as tx:
            await lock_identity(tx, **key)
            identity = (await tx.execute(sa.select(identities).filter_by(**key))).first()
            user = await users.find(tx, id=identity.user_id) if identity else None
            if identity is None or user is None:
                return
            match notification.type:
                case "email-enabled" | "email-disabled":
                    refused = notification.type == "email-disabled"
                    await tx.execute(
                        identities.update().filter_by(**key).values(mail_refused=refused)
                    )
                    change = ForwardingChanged(
                        user_id=str(user.id),
                        enabled=not refused,
                        occurred_at=timestamp(self.clock.now()),
                    )
                    await self.outbox.publish(tx, change)
                case "consent-revoked":
                    # Notifications never expire, and a late one must not undo a new sign-in.
                    returned_at = int(identity.signed_in_at.timestamp())
                    if notification.at is None or notification.at >= returned_at:
                        await _sign_out(tx, user)
                case "account-deleted" | "account-delete":
                    await _sign_out(tx, user)
                    await tx.execute(identities.delete().filter_by(**key))
                    other = await tx.scalar(sa.select(identities).filter_by(user_id=user.id))
                    if other is None and user.password_hash is None:
                        await self.lifecycle.delete(tx, user)


async def _sign_out(tx: Transaction, user: User) -> None:
    await sign_ins.end(tx, holder_id=user.id, method=APPLE)
    # Apple has already revoked them.
    await tx.execute(apple_tokens.delete().filter_by(user_id=user.id))
