"""Signing an account out, suspending it and deleting it."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import UserDeleted, UserSuspended
from coinslot.auth import tables
from coinslot.auth.accounts import users
from coinslot.auth.accounts.users import User
from coinslot.auth.sign_ins import sign_ins
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import NotFound
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.security.access import Caller


class UserNotFound(NotFound):
    code = "USER_NOT_FOUND"
    default_detail = "There is no such user."


async def existing(tx: Transaction, user_id: UUID, *, lock: bool = True) -> User:
    user = await users.find(tx, lock=lock, id=user_id)
    if user is None:
        raise UserNotFound
    return user


async def lock_own(tx: Transaction, caller: Caller, user_id: UUID) -> User:
    """The caller's account, for what only its owner may do."""
    user = await users.find(tx, id=user_id)
    await sign_ins.require_owner(tx, caller, user_id)
    if user is None:
        raise UserNotFound
    return user


async def _announce_suspension(tx: Transaction, user: User, *, suspended: bool) -> None:
    """Write the user's row anew, so that every replica's next poll of the policy brings it."""
    await tx.execute(tables.suspensions.delete().filter_by(user_id=user.id))
    await tx.execute(tables.suspensions.insert().values(user_id=user.id, suspended=suspended))


@dataclass
class Lifecycle:
    database: Database
    outbox: Outbox

    async def log_out_everywhere(self, caller: Caller, user_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await lock_own(tx, caller, user_id)
            await sign_ins.end(tx, holder_id=user_id)

    async def suspend(self, tx: Transaction, user: User, reason: str) -> User:
        await sign_ins.end(tx, holder_id=user.id)
        if user.suspension_reason is None:
            await self.outbox.publish(tx, UserSuspended(user_id=str(user.id)))
        await _announce_suspension(tx, user, suspended=True)
        return await users.change(tx, user, suspension_reason=reason)

    async def reinstate(self, tx: Transaction, user: User) -> User:
        await _announce_suspension(tx, user, suspended=False)
        return await users.change(tx, user, suspension_reason=None)

    async def delete(self, tx: Transaction, user: User, merged_into: str = "") -> None:
        """Identities and API keys go with the row, and Apple's tokens are left to be revoked."""
        await sign_ins.end(tx, holder_id=user.id)
        await tx.execute(tables.users.delete().filter_by(id=user.id))
        await self.outbox.publish(tx, UserDeleted(user_id=str(user.id), merged_into=merged_into))
