"""Slots that are reserved for their owners. Each change here is made under the slots' lock."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.api.invoicing.v1.events_pb2 import ResourceChanged, ResourceReported
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_all, fetch_one
from coinslot.chassis.events.outbox import Outbox
from coinslot.session_proxy.jam.rules import charging
from coinslot.session_proxy.jam.store import SessionStore
from coinslot.session_proxy.jam.tables import reservations, sessions

NO_SLOT = "No GPU slot is free for it yet. It gets the next one, and costs nothing until then."

_WANTED = reservations.c.wanted_since.is_not(None)
_IN_USE = sa.exists().where(sessions.c.user_id == reservations.c.user_id, sessions.c.holds_slot)
_ALL = sa.select(reservations, _IN_USE.label("in_use"))
_IN_PRIORITY_ORDER = _ALL.where(_WANTED).order_by(
    reservations.c.held.desc(), reservations.c.wanted_since, reservations.c.id
)


@dataclass(frozen=True)
class Reservation:
    id: UUID
    user_id: UUID
    version: int
    wanted_since: datetime | None
    held: bool
    # Whether a session of the owner's has a slot.
    in_use: bool


@dataclass(frozen=True)
class Reservations:
    store: SessionStore
    outbox: Outbox
    capacity: int

    async def record(self, tx: Transaction, change: ResourceChanged, now: datetime) -> None:
        """Store a resource's state, unless a newer version is stored."""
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

    async def assign_slots(self, tx: Transaction, free: int) -> tuple[int, list[UUID]]:
        """Serve reservations from the slots that no session has, before anyone who is queued.

        Returns how many are left for others, and the owners whose slots stand empty.
        """
        held, absent = 0, []
        for reservation in await fetch_all(tx, Reservation, _IN_PRIORITY_ORDER):
            # An owner's running session is already in the slot that they get.
            needs = 0 if reservation.in_use else 1
            # A reservation loses its slot only if the number of slots was lowered.
            holds = held < self.capacity and (reservation.held or free >= needs)
            if holds:
                held, free = held + 1, free - needs
                absent += [reservation.user_id] * needs
            if holds != reservation.held:
                await tx.execute(
                    reservations.update().filter_by(id=reservation.id).values(held=holds)
                )
                await self.report(tx, reservation.id)
        return free, absent

    async def report(self, tx: Transaction, resource_id: UUID) -> None:
        """Apply the reservation to its owner's open session, and report it to billing-ledger."""
        reservation = await fetch_one(tx, Reservation, _ALL.where(reservations.c.id == resource_id))
        included = bool(await tx.scalar(slot_includes_time(reservation.user_id)))
        theirs = sa.select(sessions.c.id).filter_by(user_id=reservation.user_id)
        if session_id := await tx.scalar(theirs.where(sessions.c.state != "closed")):
            await self.store.change_in(
                tx, session_id, lambda s: charging.with_reserved_time(s, included=included)
            )
        report = ResourceReported(
            resource_id=str(reservation.id),
            user_id=str(reservation.user_id),
            version=reservation.version,
            error=NO_SLOT if reservation.wanted_since and not reservation.held else "",
        )
        await self.outbox.publish(tx, report)


def slot_includes_time(user_id: UUID) -> sa.Select[bool]:
    """Whether the user's reserved slot includes its time. Null without a reserved slot."""
    query = sa.select(sa.func.bool_or(reservations.c.time_included, type_=sa.Boolean))
    return query.where(reservations.c.user_id == user_id, _WANTED, reservations.c.held)
