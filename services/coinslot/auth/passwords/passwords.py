"""Signing up, logging in, verifying an address and resetting a password.

A sign-up makes an account even when the address has one, so neither its reply nor anything done
with its tokens can tell. Several accounts may thus claim a mailbox. They share a salt, so that
one hash, and the same time, finds whichever of them has the password.
"""

import asyncio
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.auth.accounts import imported_users, users
from coinslot.auth.accounts.enrolment import Enrolment
from coinslot.auth.accounts.lifecycle import existing
from coinslot.auth.accounts.users import User
from coinslot.auth.passwords.hashing import Hasher, check_length
from coinslot.auth.passwords.links import RESET, VERIFY, Kind, Links
from coinslot.auth.passwords.throttle import Throttle
from coinslot.auth.root_secret import RootSecret
from coinslot.auth.sign_ins import sign_ins
from coinslot.auth.tables import api_keys
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Conflict, Unauthenticated
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.security import emails

_METHOD = "password"
# Far longer than queueing a mail takes, so that the reply's timing can't show whether we did.
_FORGOT_SECONDS = 0.15
# No password hashes to this, so only a reset opens an account that has it.
_UNMATCHABLE_HASH = "none"


class WrongPassword(Unauthenticated):
    code = "WRONG_PASSWORD"
    default_detail = "The email or the password is wrong."


class EmailTaken(Conflict):
    """Only someone who has read the mailbox ever sees this."""

    code = "EMAIL_TAKEN"
    default_detail = "Another account has verified this address. Sign in to that one."


@dataclass
class Passwords:
    database: Database
    outbox: Outbox
    enrolment: Enrolment
    hasher: Hasher
    throttle: Throttle
    links: Links
    secret: RootSecret
    clock: Clock

    async def sign_up(
        self, email: str, password: str, invite: str, address: str, guest_token: str
    ) -> SignIn:
        """A repeat with the same password is the same account, so it also counts as a guess."""
        email = users.valid_email(email)
        mailbox, guests = emails.canonical(email), self.enrolment.guests
        guest_id = await guests.guest_of(guest_token)
        hashed = await self._hash(mailbox, password)
        async with self.database.transaction() as tx:
            user = await self._guess(tx, mailbox, hashed, address) or await guests.new_account(
                tx, guest_id, email=email, mailbox=mailbox, password_hash=hashed
            )
            tokens, identified = await self.enrolment.admit(tx, user, _METHOD, invite, guest_id)
            await self._ask_to_verify(tx, user)
        await self.enrolment.enrol(identified, guest_id)
        return tokens

    async def log_in(
        self, email: str, password: str, invite: str, address: str, guest_token: str
    ) -> SignIn:
        mailbox = emails.canonical(users.valid_email(email))
        guest_id = await self.enrolment.guests.guest_of(guest_token)
        hashed = await self._hash(mailbox, password)
        async with self.database.transaction() as tx:
            if user := await self._guess(tx, mailbox, hashed, address):
                tokens, identified = await self.enrolment.admit(tx, user, _METHOD, invite, guest_id)
        if user is None:
            raise WrongPassword
        await self.enrolment.enrol(identified, guest_id)
        return tokens

    async def resend_verification(self, user_id: UUID) -> None:
        async with self.database.transaction() as tx:
            user = await existing(tx, user_id, lock=False)
            if not (user.email_proved or user.password_hash):
                raise Conflict("This account has no address that we can verify.")
            await self._ask_to_verify(tx, user)

    async def follow(self, kind: Kind, token: str) -> User:
        """The account of a link that still works. Looking uses nothing up."""
        async with self.database.transaction() as tx:
            return await self.links.open(tx, kind, token)

    async def verify(
        self, token: str, password: str, invite: str, address: str, authorization: str = ""
    ) -> None:
        """The link alone is not enough: its reader may not be the one who chose the password."""
        user = await self.follow(VERIFY, token)
        if not await self._is_signed_in(user, authorization):
            await self._require_password(user, password, address)
        async with self.database.transaction() as tx:
            user = await self._prove(tx, VERIFY, token, str(user.mailbox))
            identified = await self.enrolment.announce(tx, user, invite)
        await self.enrolment.enrol(identified)

    async def forgot(self, email: str) -> None:
        mailbox = emails.canonical(users.valid_email(email))
        await asyncio.gather(self._offer_reset(mailbox), self.clock.sleep(_FORGOT_SECONDS))

    async def reset(self, token: str, password: str, invite: str) -> None:
        """Whoever had the old password keeps nothing: no sign-in, and no API key."""
        check_length(password)
        mailbox = str((await self.follow(RESET, token)).mailbox)
        hashed = await self._hash(mailbox, password)
        async with self.database.transaction() as tx:
            user = await self._prove(tx, RESET, token, mailbox)
            resets = user.password_resets + 1
            user = await users.change(tx, user, password_hash=hashed, password_resets=resets)
            await tx.execute(api_keys.delete().filter_by(user_id=user.id))
            await sign_ins.end(tx, holder_id=user.id)
            await self.throttle.forgive(tx, mailbox)
            identified = await self.enrolment.announce(tx, user, invite)
        await self.enrolment.enrol(identified)

    async def _hash(self, mailbox: str, password: str) -> str:
        salt = bytes.fromhex(self.secret.derive("salt", mailbox))[:16]
        return await self.hasher.hash(password, salt)

    async def _guess(self, tx: Transaction, mailbox: str, hashed: str, address: str) -> User | None:
        await users.lock_mailbox(tx, mailbox)
        user = await users.find(tx, mailbox=mailbox, password_hash=hashed)
        await self.throttle.guess(tx, mailbox, address, right=user is not None)
        return user

    async def _is_signed_in(self, user: User, authorization: str) -> bool:
        async with self.database.transaction() as tx:
            sign_in_id = await self.enrolment.sign_ins.named_by(tx, authorization)
            return await sign_ins.method_of(tx, sign_in_id, user.id) is not None

    async def _require_password(self, user: User, password: str, address: str) -> None:
        if not password:
            raise WrongPassword("Send the account's password, or its token in Authorization.")
        right = await self._hash(str(user.mailbox), password) == user.password_hash
        async with self.database.transaction() as tx:
            await self.throttle.guess(tx, str(user.mailbox), address, right=right)
        if not right:
            raise WrongPassword("That is not the password that this account signed up with.")

    async def _prove(self, tx: Transaction, kind: Kind, token: str, mailbox: str) -> User:
        await users.lock_mailbox(tx, mailbox)
        user = await self.links.open(tx, kind, token, lock=True)
        owner = await users.owner_of(tx, mailbox)
        if owner and owner.id != user.id:
            raise EmailTaken
        return await users.change(tx, user, email_proved=True)

    async def _ask_to_verify(self, tx: Transaction, user: User) -> None:
        mailbox = str(user.mailbox)
        if not user.email_proved and await self.throttle.may_mail(tx, VERIFY.template, mailbox):
            mail = self.links.mail(VERIFY, user)
            if owner := await users.owner_of(tx, mailbox):
                mail = MailRequested(
                    user_id=str(owner.id), to=str(owner.email), template="account_exists"
                )
            await self.outbox.publish(tx, mail)

    async def _offer_reset(self, mailbox: str) -> None:
        async with self.database.transaction() as tx:
            await users.lock_mailbox(tx, mailbox)
            allowed = await self.throttle.may_mail(tx, RESET.template, mailbox)
            if allowed and (user := await self._account_to_reset(tx, mailbox)):
                await self.outbox.publish(tx, self.links.mail(RESET, user))

    async def _account_to_reset(self, tx: Transaction, mailbox: str) -> User | None:
        """An imported person believes that they have an account, so one is made for them."""
        if user := await users.first_claimant(tx, mailbox):
            return user
        row = await imported_users.waiting_for(tx, self.enrolment.person_key("email", mailbox))
        if row is None:
            return None
        return await users.create(
            tx, self.clock.now(), email=row.email, mailbox=mailbox, password_hash=_UNMATCHABLE_HASH
        )
