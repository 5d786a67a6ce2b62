"""Slots that are set aside for their owners. Each change here is made under the slots' lock."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.api.invoicing.v1.events_pb2 import ResourceChanged, ResourceReported
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.events.outbox import Outbox
from coinslot.session_proxy.store import Store
from coinslot.session_proxy.tables import reservations, sessions

NO_SLOT = "No GPU slot is free for it yet. It gets the next one, and costs nothing until then."

_WANTED = reservations.c.wanted_since.is_not(None)
_IN_USE = sa.exists().where(sessions.c.user_id == reservations.c.user_id, sessions.c.holds_slot)
_IN_LINE = (
    sa.select(reservations, _IN_USE.label("in_use"))
    .where(_WANTED)
    .order_by(reservations.c.held.desc(), reservations.c.wanted_since, reservations.c.id)
)


@dataclass(frozen=True)
class Reservations:
    store: Store
    outbox: Outbox
    capacity: int

    async def note(self, tx: Transaction, change: ResourceChanged, now: datetime) -> None:
        """Take in a resource's state, unless a newer one is known."""
        wanted = change.status in ("pending", "active")
        terms = {"version": change.version, "time_included": change.time_included}
        state = {"wanted_since": now if wanted else None, "held": False}
        kept = {"wanted_since": sa.func.coalesce(reservations.c.wanted_since, now)}
        new = insert(reservations).values(
            id=UUID(change.resource_id), user_id=UUID(change.user_id), **terms, **state
        )
        await tx.execute(
            new.on_conflict_do_update(
                index_elements=["id"],
                set_={**terms, **(kept if wanted else state)},
                where=reservations.c.version < change.version,
            )
        )

    async def set_aside(self, tx: Transaction, free: int) -> tuple[int, list[UUID]]:
        """Serve reservations from the slots that no session has, before anyone who is queued.

        Returns how many are left for others, and the owners whose slots stand empty.
        """
        held, absent = 0, []
        for one in (await tx.execute(_IN_LINE)).all():
            # An owner's running session is already in the slot that they get.
            needs = 0 if one.in_use else 1
            # One that is held goes only if the cap was lowered beneath it.
            holds = held < self.capacity and (one.held or free >= needs)
            if holds:
                held, free = held + 1, free - needs
                absent += [one.user_id] * needs
            if holds != one.held:
                await tx.execute(reservations.update().filter_by(id=one.id).values(held=holds))
                await self.report(tx, one.id)
        return free, absent

    async def report(self, tx: Transaction, resource_id: UUID) -> None:
        """Bring the owner's open session into line, and tell billing-ledger how things stand."""
        one = (await tx.execute(reservations.select().filter_by(id=resource_id))).one()
        included = bool(await tx.scalar(held_by(one.user_id)))
        theirs = sa.select(sessions.c.id).filter_by(user_id=one.user_id)
        if session_id := await tx.scalar(theirs.where(sessions.c.state != "closed")):
            await self.store.change_in(tx, session_id, lambda s: s.with_time(included=included))
        report = ResourceReported(
            resource_id=str(one.id),
            user_id=str(one.user_id),
            version=one.version,
            error=NO_SLOT if one.wanted_since and not one.held else "",
        )
        await self.outbox.publish(tx, report)


def held_by(user_id: UUID) -> sa.Select[bool]:
    """Whether the user's slot includes its time, or null if they have none."""
    query = sa.select(sa.func.bool_or(reservations.c.time_included, type_=sa.Boolean))
    return query.where(reservations.c.user_id == user_id, _WANTED, reservations.c.held)
