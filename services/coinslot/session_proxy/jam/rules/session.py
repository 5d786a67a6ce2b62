"""A session and its parts, and how it ends.

    queued -> warming -> active -> closed

A closed session may have three things left to do: give up its slot, settle its charge, and tell
the backend. Each field, the parts' fields included, is stored in the column of its name.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from uuid import UUID

from coinslot.session_proxy.jam.rules.credit import Credit
from coinslot.session_proxy.jam.rules.meter import Meter


class State(StrEnum):
    QUEUED = "queued"
    WARMING = "warming"
    ACTIVE = "active"
    CLOSED = "closed"


class CloseReason(StrEnum):
    CLIENT = "client"
    INSUFFICIENT_CREDITS = "insufficient_credits"
    IDLE = "idle"
    BACKEND_ERROR = "backend_error"


@dataclass(frozen=True, slots=True)
class QueueEntry:
    priority: int
    polled_at: datetime
    # The order of arrival. The database assigns it.
    position: int = 0
    # Whether the session had to wait. If so, its user may have spent the credit meanwhile.
    waited: bool = False


@dataclass(frozen=True, slots=True)
class WarmupProgress:
    warmup_attempts: int = 0
    warmup_seconds: float = 0
    warmup_timed_out: bool = False
    # Whether the app has learned that the GPU is ready.
    claimed: bool = False


@dataclass(frozen=True, slots=True)
class ReservedTime:
    """Metered time that is not charged, because the user's reserved slot includes it."""

    # What the meter read when the slot began to include time. None while it doesn't.
    included_from_milli: int | None = None
    # The time that was included before that.
    included_milli: int = 0

    @property
    def applies(self) -> bool:
        return self.included_from_milli is not None

    def switched(self, used_milli: int) -> "ReservedTime":
        """Begin or stop including time, at this reading of the meter."""
        if self.included_from_milli is None:
            return ReservedTime(used_milli, self.included_milli)
        return ReservedTime(None, self.included_milli + used_milli - self.included_from_milli)

    def chargeable_milli(self, used_milli: int) -> int:
        stopped_at = self.included_from_milli
        return (used_milli if stopped_at is None else stopped_at) - self.included_milli


@dataclass(frozen=True, slots=True)
class BackendContact:
    """When the backend last worked for the session, and since when it has not."""

    # The last peek that showed a container, and the first one since then that did not.
    peeked_at: datetime | None = None
    unreachable_since: datetime | None = None
    # The last call of the app's that was served, and the first one since then that failed.
    served_at: datetime | None = None
    failing_since: datetime | None = None
    # The last call that was served with audio.
    chunk_at: datetime | None = None
    # Whether the container has answered any jam call. A keepalive is not a jam call.
    jammed: bool = False


@dataclass(frozen=True, slots=True)
class Session:
    id: UUID
    user_id: UUID
    created_at: datetime
    # When a worker should next process the session. None once it is settled and has no slot.
    due_at: datetime | None
    queue: QueueEntry
    credit: Credit
    warmup: WarmupProgress = WarmupProgress()
    reserved: ReservedTime = ReservedTime()
    contact: BackendContact = BackendContact()
    # None until the GPU is warm.
    meter: Meter | None = None
    state: State = State.QUEUED
    holds_slot: bool = False
    # The app's fields for the call that the worker has yet to make: the warm-up, or the close.
    extras: str = ""
    close_reason: CloseReason | None = None
    closed_at: datetime | None = None
    settled: bool = False
    # Whether the backend has been told of the close, or never will be.
    close_done: bool = False
    # When to try telling it again, once the slot is given up.
    close_due_at: datetime | None = None

    @property
    def needs_credit(self) -> bool:
        return self.credit.enforced and not self.reserved.applies

    def due(self, moment: datetime) -> "Session":
        return self if self.due_at is None else replace(self, due_at=moment)

    def closed(self, reason: CloseReason, now: datetime, extras: str = "") -> "Session":
        if self.state is State.CLOSED:
            # A repeated close brings forward the next try at a charge that the ledger missed.
            return self if self.holds_slot else self.due(now)
        session = replace(
            self,
            state=State.CLOSED,
            close_reason=reason,
            closed_at=now,
            extras=extras if self.holds_slot else "",
        )
        if self.state is State.ACTIVE:
            return session.due(now)
        # It never ran, so it is free. A GPU that is still starting keeps its slot and its worker.
        return replace(session, settled=True, due_at=self.due_at if self.holds_slot else None)
