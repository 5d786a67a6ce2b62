"""Rows imported from another system. Each waits until an account proves its address or subject.

An import makes no account, so there is none for a stranger to take and none to merge later.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, insert

from coinslot.api.auth.v1.events_pb2 import ImportClaimed
from coinslot.auth.tables import imported_users
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_all, fetch_first
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.rpc.wire import timestamp

_WAITING = imported_users.c.user_id.is_(None)


@dataclass(frozen=True, slots=True)
class ImportedUser:
    id: UUID
    # Keyed hashes of the mailbox and of the subject. They outlive the account that claimed the
    # row, so that deleting it and importing again gives nothing twice.
    email_key: str | None
    subject_key: str | None
    # The address and the subject themselves are erased when the row is claimed.
    email: str | None
    provider: str
    subject: str | None
    tier: str
    tier_ends_at: datetime | None
    stripe_customer: str | None
    credits_milli: dict[str, int]
    # Who claimed the row.
    user_id: UUID | None = None

    @property
    def keys(self) -> list[str]:
        """No two rows share any of these."""
        return [key for key in (self.email_key, self.subject_key, self.stripe_customer) if key]

    def as_event(self) -> ImportClaimed:
        return ImportClaimed(
            import_id=str(self.id),
            user_id=str(self.user_id),
            credits_milli=self.credits_milli,
            tier=self.tier,
            tier_ends_at=timestamp(self.tier_ends_at),
            stripe_customer=self.stripe_customer or "",
        )


def _unnest(**columns: Iterable[object]) -> sa.TableValuedAlias:
    """Rows from one array for each column, so that a batch is one small statement."""
    arrays = (
        sa.literal(list(values), ARRAY(imported_users.c[name].type, dimensions=1))
        for name, values in columns.items()
    )
    return sa.func.unnest(*arrays).table_valued(*columns).render_derived()


def _has_key(keys: Collection[str], *names: str) -> sa.ColumnElement[bool]:
    any_key: sa.ColumnElement[Any] = sa.any_(sa.literal(list(keys), ARRAY(sa.Text)))
    return sa.or_(*(imported_users.c[name] == any_key for name in names))


async def lock_sharing_a_key(tx: Transaction, keys: Collection[str]) -> list[ImportedUser]:
    sharing = _has_key(keys, "email_key", "subject_key", "stripe_customer")
    query = imported_users.select().where(sharing).order_by("position").with_for_update()
    return await fetch_all(tx, ImportedUser, query)


async def save(tx: Transaction, rows: Sequence[ImportedUser]) -> None:
    """Add rows, or replace the locked ones that have their ids."""
    names = [field.name for field in fields(ImportedUser)]
    given = _unnest(**{name: [getattr(row, name) for row in rows] for name in names})
    new = insert(imported_users).from_select(names, sa.select(given))
    await tx.execute(
        new.on_conflict_do_update(None, ["id"], set_={n: new.excluded[n] for n in names})
    )


async def claim(tx: Transaction, outbox: Outbox, owners: Mapping[UUID, UUID]) -> None:
    """Give rows, by id, to their owners. A row that someone has claimed meanwhile stays theirs."""
    given = _unnest(id=owners.keys(), user_id=owners.values())
    update = (
        imported_users.update()
        .where(imported_users.c.id == given.c.id, _WAITING)
        .values(user_id=given.c.user_id, email=None, subject=None)
    )
    claimed = await fetch_all(tx, ImportedUser, update.returning(imported_users))
    await outbox.publish(tx, *(row.as_event() for row in claimed))


async def claim_proved(
    tx: Transaction, outbox: Outbox, user_id: UUID, proved_keys: Collection[str]
) -> list[ImportedUser]:
    """Claim what waits for a user's proved address or subjects, and list all that is theirs."""
    waits = _has_key(proved_keys, "email_key", "subject_key") & _WAITING
    query = imported_users.select().where(waits | (imported_users.c.user_id == user_id))
    query = query.order_by("position").with_for_update()
    found = await fetch_all(tx, ImportedUser, query)
    if new := {row.id: user_id for row in found if row.user_id is None}:
        await claim(tx, outbox, new)
        return await fetch_all(tx, ImportedUser, query)
    return found


async def waiting_for(tx: Transaction, email_key: str) -> ImportedUser | None:
    query = imported_users.select().filter_by(email_key=email_key).where(_WAITING)
    return await fetch_first(tx, ImportedUser, query)


async def list_waiting(
    tx: Transaction, text: str, email_key: str, page: Page
) -> tuple[list[ImportedUser], str]:
    query = imported_users.select().where(_WAITING)
    if text:
        by_key = _has_key([email_key, text], "email_key", "stripe_customer")
        query = query.where(by_key | (imported_users.c.subject == text))
    return await page.fetch(tx, ImportedUser, query, imported_users.c.position)


async def delete_waiting(tx: Transaction, import_id: UUID) -> ImportedUser | None:
    delete = imported_users.delete().filter_by(id=import_id).where(_WAITING)
    return await fetch_first(tx, ImportedUser, delete.returning(imported_users))
