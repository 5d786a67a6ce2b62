"""Finds the account behind a provider's identity, making or linking one the first time."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.auth.accounts import users
from coinslot.auth.accounts.enrolment import Enrolment
from coinslot.auth.accounts.users import User
from coinslot.auth.tables import apple_tokens, identities
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.security import emails


@dataclass(frozen=True)
class Identity:
    provider: str
    subject: str
    email: str | None = None
    # Neither anonymous nor unverified, and so due the welcome credit.
    is_person: bool = False
    # The provider vouches that the mailbox is theirs.
    proves_email: bool = False

    @property
    def mailbox(self) -> str | None:
        return emails.canonical(self.email) if self.email else None


@dataclass(frozen=True)
class AppleToken:
    client_id: str
    sealed_token: bytes


@dataclass
class Linking:
    database: Database
    enrolment: Enrolment
    clock: Clock

    async def sign_in(
        self,
        identity: Identity,
        invite: str,
        guest_id: UUID | None,
        apple_token: AppleToken | None = None,
    ) -> SignIn:
        async with self.database.transaction() as tx:
            user = await self._account_of(tx, identity, guest_id)
            await self._remember(tx, identity, user)
            if apple_token:
                kept = insert(apple_tokens).values(user_id=user.id, **vars(apple_token))
                await tx.execute(
                    kept.on_conflict_do_update(
                        None, ["user_id", "client_id"], set_=vars(apple_token)
                    )
                )
            tokens, identified = await self.enrolment.admit(
                tx, user, identity.provider, invite, guest_id
            )
        await self.enrolment.enrol(identified, guest_id)
        return tokens

    async def _account_of(self, tx: Transaction, identity: Identity, guest_id: UUID | None) -> User:
        await lock_identity(tx, identity.provider, identity.subject)
        proved = identity.mailbox if identity.proves_email else None
        if proved:
            await users.lock_mailbox(tx, proved)
        address = {
            "email": identity.email,
            "mailbox": identity.mailbox,
            "email_proved": bool(proved),
        }
        query = sa.select(identities).filter_by(
            provider=identity.provider, subject=identity.subject
        )
        known = (await tx.execute(query)).first()
        user = await users.find(tx, id=known.user_id) if known else None
        if known is None or user is None:
            # An account that merely claims the address may be a stranger's, lying in wait.
            owner = await users.owner_of(tx, proved, lock=True) if proved else None
            return owner or await self.enrolment.guests.new_account(tx, guest_id, **address)
        # An address that came from this provider follows it, since the old one may be reassigned.
        follows = user.password_hash is None and user.mailbox in (None, known.mailbox)
        if proved:
            moves = (follows or not user.email_proved) and not await users.owner_of(tx, proved)
        else:
            moves = identity.email not in (None, user.email) and not user.email_proved
        return await users.change(tx, user, **address) if moves else user

    async def _remember(self, tx: Transaction, identity: Identity, user: User) -> None:
        names = [(identity.provider, identity.subject), ("email", identity.mailbox)]
        keys = [self.enrolment.person_key(kind, name) for kind, name in names if name]
        latest = {
            "mailbox": identity.mailbox,
            "person_keys": keys if identity.is_person else [],
            "signed_in_at": self.clock.now(),
        }
        row = insert(identities).values(
            provider=identity.provider, subject=identity.subject, user_id=user.id, **latest
        )
        await tx.execute(row.on_conflict_do_update(None, ["provider", "subject"], set_=latest))


async def lock_identity(tx: Transaction, provider: str, subject: str) -> None:
    await advisory_lock(tx, f"identity:{provider}:{subject}")
