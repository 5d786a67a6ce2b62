"""The users that the notifier knows. Whatever writes for a user locks their row first.

That numbers their events in the order of commit, and keeps a late write from undoing an erasure.
"""

from dataclasses import dataclass
from datetime import UTC
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.api.auth.v1.events_pb2 import ForwardingChanged, UserDeleted, UserIdentified
from coinslot.api.notifier.v1.events_pb2 import MailRequested, NoticeIssued
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Unauthenticated
from coinslot.chassis.events import dead_letters
from coinslot.chassis.events.consumer import Delivery
from coinslot.notifier.tables import mail, recipients


class AccountDeleted(Unauthenticated):
    code = "TOKEN_REVOKED"
    default_detail = "This account has been deleted."


async def lock(tx: Transaction, user_id: UUID) -> bool:
    """Lock the user's row, making it if need be. False if they have been deleted."""
    taken = insert(recipients).values(user_id=user_id)
    unchanged = {"deleted": recipients.c.deleted}
    taken = taken.on_conflict_do_update(index_elements=["user_id"], set_=unchanged)
    return not await tx.scalar(taken.returning(recipients.c.deleted))


async def lock_caller(tx: Transaction, user_id: UUID) -> None:
    """A token outlives its account by a few seconds."""
    if not await lock(tx, user_id):
        raise AccountDeleted


async def known(tx: Transaction, user_id: UUID) -> bool:
    return bool(await tx.scalar(sa.select(sa.exists().where(recipients.c.user_id == user_id))))


@dataclass(frozen=True)
class Directory:
    """Follows auth's events."""

    database: Database

    async def identified(self, event: UserIdentified, _: Delivery) -> None:
        user_id, when = UUID(event.user_id), event.occurred_at.ToDatetime(UTC)
        async with self.database.transaction() as tx:
            if await lock(tx, user_id) and event.proved_email:
                await tx.execute(
                    recipients.update()
                    .filter_by(user_id=user_id)
                    .where(sa.func.coalesce(recipients.c.email_proved_at, when) <= when)
                    .values(email=event.proved_email, email_proved_at=when)
                )

    async def deleted(self, event: UserDeleted, _: Delivery) -> None:
        user_id = UUID(event.user_id)
        async with self.database.transaction() as tx:
            await lock(tx, user_id)
            erased = recipients.delete().filter_by(user_id=user_id)
            email = (await tx.scalar(erased.returning(recipients.c.email)) or "").lower()
            await tx.execute(mail.delete().where(sa.func.lower(mail.c.address) == email))
            await tx.execute(
                recipients.insert().values(user_id=user_id, deleted=True, forwarding=False)
            )

            def theirs(letter: UserIdentified | NoticeIssued | MailRequested) -> bool:
                to = letter.to.strip().lower() if isinstance(letter, MailRequested) else None
                return letter.user_id == event.user_id or (bool(email) and to == email)

            await dead_letters.erase(tx, UserIdentified, theirs)
            await dead_letters.erase(tx, NoticeIssued, theirs)
            await dead_letters.erase(tx, MailRequested, theirs)

    async def forwarding_changed(self, event: ForwardingChanged, _: Delivery) -> None:
        user_id, when = UUID(event.user_id), event.occurred_at.ToDatetime(UTC)
        async with self.database.transaction() as tx:
            if await lock(tx, user_id):
                await tx.execute(
                    recipients.update()
                    .filter_by(user_id=user_id)
                    .where(sa.func.coalesce(recipients.c.forwarding_changed_at, when) <= when)
                    .values(forwarding=event.enabled, forwarding_changed_at=when)
                )
