"""The end of every sign-in: the user is let in, and other services hear who they are."""

import hashlib
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.api.auth.v1.events_pb2 import GuestChanged, UserCreated, UserIdentified
from coinslot.api.entitlement.v1.entitlement_pb2 import EnrolRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.payments.v1.guests_pb2 import RecordGuestRequest
from coinslot.api.payments.v1.guests_pb2_grpc import GuestServiceStub
from coinslot.auth.accounts import imported_users, users
from coinslot.auth.accounts.guest_sign_ins import GuestSignIns
from coinslot.auth.accounts.users import User
from coinslot.auth.root_secret import RootSecret
from coinslot.auth.sign_ins.sign_ins import Holder, SignIns
from coinslot.auth.tables import identities
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import AccountSuspended
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.rpc.wire import timestamp
from coinslot.chassis.work.background import logging_failure

_ENROL_TIMEOUT_SECONDS = 5


def invite_digest(beta_invite: str) -> str:
    code = beta_invite.strip()
    return code and hashlib.sha256(code.encode()).hexdigest()


def require_active(user: User) -> None:
    if user.suspension_reason is not None:
        raise AccountSuspended


@dataclass
class Enrolment:
    sign_ins: SignIns
    outbox: Outbox
    guests: GuestSignIns
    entitlement: EntitlementServiceStub
    billing: GuestServiceStub
    secret: RootSecret
    clock: Clock

    def person_key(self, kind: str, name: str) -> str:
        return self.secret.derive("person", f"{kind} {name}")

    async def admit(
        self, tx: Transaction, user: User, method: str, invite: str, guest_id: UUID | None
    ) -> tuple[SignIn, UserIdentified]:
        """The tokens, and what to `enrol` once the transaction has committed."""
        if guest_id:
            user = await self.guests.join(tx, guest_id, user)
        require_active(user)
        tokens = await self.sign_ins.start(tx, Holder(user.id, method))
        return tokens, await self.announce(tx, user, invite)

    async def announce(
        self, tx: Transaction, user: User, invite: str, *, guest_credit: bool = False
    ) -> UserIdentified:
        """Who the user is now. It is published if that is news, or an invitation came along."""
        linked = (await tx.execute(identities.select().filter_by(user_id=user.id))).all()
        keys = {key for identity in linked for key in identity.person_keys}
        # Not `keys`, which include addresses that a provider passes on without vouching for them.
        proved = {self.person_key(identity.provider, identity.subject) for identity in linked}
        event = UserIdentified(user_id=str(user.id), guest=user.guest, guest_credit=guest_credit)
        if user.email_proved and user.email and user.mailbox:
            event.proved_email = user.email
            email_key = self.person_key("email", user.mailbox)
            keys.add(email_key)
            proved.add(email_key)
        event.person_keys.extend(sorted(keys))
        imported = await imported_users.claim_proved(tx, self.outbox, user.id, proved)
        event.imports.extend(row.as_event() for row in imported)
        summary = self.secret.derive("announced", event.SerializeToString(deterministic=True).hex())
        event.beta_invite_digest = invite or user.invite_digest
        event.MergeFrom(UserIdentified(occurred_at=timestamp(self.clock.now())))
        if user.announced is None:
            created = UserCreated(
                user_id=event.user_id,
                email=user.email or "",
                email_verified=user.email_proved,
                guest=user.guest,
            )
            await self.outbox.publish(tx, created)
        if invite or summary != user.announced:
            waiting = "" if keys else event.beta_invite_digest
            await users.change(tx, user, announced=summary, invite_digest=waiting)
            await self.outbox.publish(tx, event)
        return event

    async def enrol(self, user: UserIdentified, guest_id: UUID | None = None) -> None:
        """Put the credit there for the very next request. If this fails, the event does it."""
        if guest_id:
            await self.tell_billing(GuestChanged(user_id=str(guest_id), account_id=user.user_id))
        with logging_failure("enrol"):
            await self.entitlement.Enrol(EnrolRequest(user=user), timeout=_ENROL_TIMEOUT_SECONDS)

    async def tell_billing(self, change: GuestChanged) -> None:
        """If this fails, the event does it."""
        with logging_failure("record_guest"):
            request = RecordGuestRequest(change=change)
            await self.billing.RecordGuest(request, timeout=_ENROL_TIMEOUT_SECONDS)
