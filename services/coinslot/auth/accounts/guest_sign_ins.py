"""What a `guest_token` does to a sign-in.

With a new identity, the guest becomes an ordinary user under the same id. With an identity that
has an account, the guest is deleted, and the other services move what the guest paid for.
"""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.auth.v1.events_pb2 import GuestChanged
from coinslot.auth.accounts import users
from coinslot.auth.accounts.lifecycle import Lifecycle
from coinslot.auth.accounts.users import User
from coinslot.auth.sign_ins import sign_ins
from coinslot.auth.sign_ins.sign_ins import SignIns
from coinslot.auth.tables import api_keys, guests
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Unauthenticated
from coinslot.chassis.events.outbox import Outbox


class GuestTokenRefused(Unauthenticated):
    code = "GUEST_TOKEN_INVALID"
    default_detail = "guest_token is not a guest's current token."


@dataclass(frozen=True)
class GuestSignIns:
    database: Database
    outbox: Outbox
    sign_ins: SignIns
    lifecycle: Lifecycle
    clock: Clock

    async def guest_of(self, guest_token: str) -> UUID | None:
        """None for a blank token. Ask this first, so that a refusal uses up no one-time code."""
        if not (token := guest_token.strip()):
            return None
        async with self.database.transaction() as tx:
            sign_in_id = await self.sign_ins.sign_in_of(tx, token)
            found = sa.select(guests.c.id).filter_by(sign_in_id=sign_in_id)
            guest_id: UUID | None = await tx.scalar(found)
        if guest_id is None:
            raise GuestTokenRefused
        return guest_id

    async def new_account(self, tx: Transaction, guest_id: UUID | None, **columns: object) -> User:
        """The account for an identity that has none: the guest's own, or else a new one."""
        if guest_id and (guest := await users.find(tx, id=guest_id, guest=True)):
            return await users.change(tx, guest, **columns)
        return await users.create(tx, self.clock.now(), **columns)

    async def join(self, tx: Transaction, guest_id: UUID, account: User) -> User:
        """Make a guest part of a locked account, and return the account as it then is."""
        guest = await users.find(tx, id=guest_id, guest=True)
        row = (await tx.execute(guests.select().filter_by(id=guest_id))).first()
        if row and not guest and row.account_id == account.id:
            # The app is repeating a sign-in whose reply it never got.
            return account
        if not (row and guest and await sign_ins.method_of(tx, row.sign_in_id, guest_id)):
            raise GuestTokenRefused
        changed = GuestChanged(user_id=str(guest_id), account_id=str(account.id))
        await self.outbox.publish(tx, changed)
        if account.id != guest_id:
            await tx.execute(guests.update().filter_by(id=guest_id).values(account_id=account.id))
            await self.lifecycle.delete(tx, guest, merged_into=str(account.id))
            return account
        # A copy of the guest's token, or a key made with it, must not open the person's account.
        await sign_ins.end(tx, holder_id=guest_id)
        await tx.execute(api_keys.delete().filter_by(user_id=guest_id))
        return await users.change(tx, account, guest=False)
