"""A session, and every way in which it changes. Nothing here does I/O.

    queued -> warming -> active -> closed

A closed session may have two things left to do: give up its slot, and settle its charge. Each
rule may be handed a session that has moved on since its caller looked, and then leaves it alone.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum
from uuid import UUID

from coinslot.session_proxy.metering import CreditWarning, Meter, Run

QUEUE_PATIENCE = timedelta(seconds=60)
IDLE_WHEN_CONTENDED = timedelta(seconds=120)
# Longer than a phone's 60 s time-out, so that its retry still finds the GPU warm.
IDLE_WHEN_UNCLAIMED = timedelta(seconds=90)
# If the backend came back later than this, its outage would be charged as a pause in the jam.
OUTAGE_PATIENCE = timedelta(seconds=60)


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
class Reading:
    """What we tell the ledger. It is cumulative, so sending it twice does no harm."""

    sequence: int
    used_milli: int
    hold_milli: int = 0
    final: bool = False


@dataclass(frozen=True, slots=True)
class Receipt:
    """What the ledger made of a reading."""

    charged_milli: int
    held_milli: int
    available_milli: int


@dataclass(frozen=True, slots=True)
class Session:
    id: UUID
    user_id: UUID
    priority: int
    created_at: datetime
    polled_at: datetime
    # When a worker should next take it up. It is None once nothing is left to do.
    due_at: datetime | None
    # All that the session could spend, its charge included, when the ledger last answered.
    funds_milli: int
    # The order of arrival. The database assigns it.
    position: int = 0
    # If not, it needs no credit, and what credit doesn't cover is waived. Fixed when it opens.
    enforced: bool = True
    # The app's fields for the call that the worker has yet to make: the warm-up, or the close.
    extras: str = ""
    state: State = State.QUEUED
    holds_slot: bool = False
    # Whether it waited in the queue, so that its credit may have gone since it was checked.
    waited: bool = False
    warmup_attempts: int = 0
    warmup_seconds: float = 0
    warmup_timed_out: bool = False
    # Whether the app has learned that the GPU is ready.
    claimed: bool = False
    meter: Meter | None = None
    # While a reserved slot includes the time: the meter when that began. And its earlier spells.
    included_from_milli: int | None = None
    included_milli: int = 0
    unreachable_since: datetime | None = None
    readings_sent: int = 0
    last_receipt: int = 0
    billed_at: datetime | None = None
    charged_milli: int = 0
    warning: CreditWarning = CreditWarning.NONE
    grace_ends_at: datetime | None = None
    close_reason: CloseReason | None = None
    closed_at: datetime | None = None
    settled: bool = False

    @property
    def needs_credit(self) -> bool:
        return self.enforced and self.included_from_milli is None

    def with_time(self, *, included: bool) -> "Session":
        """Stop or resume charging, from the last activity on."""
        if self.state is State.CLOSED or included == (self.included_from_milli is not None):
            return self
        used = self.meter.used_milli if self.meter else 0
        if self.included_from_milli is None:
            return replace(self, included_from_milli=used, grace_ends_at=None)
        spell = used - self.included_from_milli
        return replace(self, included_from_milli=None, included_milli=self.included_milli + spell)

    # Waiting for a GPU.

    def abandoned(self, now: datetime) -> bool:
        return now >= self.polled_at + QUEUE_PATIENCE

    def polled(self, now: datetime) -> "Session":
        """The app has asked after it, which keeps its place, or claims its GPU."""
        match self.state:
            case State.QUEUED if self.abandoned(now):
                return self.closed(CloseReason.IDLE, now)
            case State.QUEUED:
                return replace(self, polled_at=now, due_at=now + QUEUE_PATIENCE)
            case State.WARMING:
                return replace(self, polled_at=now)
            case State.ACTIVE:
                return replace(self, claimed=True)
        return self

    def expired(self, now: datetime) -> "Session":
        if self.state is not State.QUEUED:
            return self
        if self.abandoned(now):
            return self.closed(CloseReason.IDLE, now)
        return replace(self, due_at=self.polled_at + QUEUE_PATIENCE)

    def given_slot(self, now: datetime, *, waited: bool) -> "Session":
        return replace(self, state=State.WARMING, holds_slot=True, waited=waited, due_at=now)

    def warmup_begun(self, now: datetime) -> "Session":
        if self.state is not State.WARMING:
            return self.due(now)
        return replace(self, warmup_attempts=self.warmup_attempts + 1)

    def warmed(self, run: Run, seconds: float, now: datetime) -> "Session":
        if self.state is not State.WARMING:
            return self.due(now)
        return replace(
            self,
            state=State.ACTIVE,
            meter=Meter(run),
            warmup_seconds=seconds,
            due_at=now,
            extras="",
        )

    def not_warmed(
        self, reason: CloseReason, now: datetime, *, timed_out: bool = False
    ) -> "Session":
        if self.state is not State.WARMING:
            return self.due(now)
        return replace(self.closed(reason, now), warmup_timed_out=timed_out, due_at=now)

    # Running.

    def may_be_idle(self, now: datetime) -> bool:
        """Whether it matters to the next peek that others are queued."""
        return self.meter is not None and now - self.meter.run.active_at >= IDLE_WHEN_CONTENDED

    def seen(self, run: Run | None, now: datetime, *, contended: bool) -> "Session":
        """The backend has answered a peek: with a run, or with none if it has forgotten us."""
        if self.state is not State.ACTIVE or self.meter is None:
            return self
        if run is None:
            return self.closed(CloseReason.BACKEND_ERROR, now)
        meter = self.meter.observe(run)
        claimed = self.claimed or meter.used_milli > 0
        session = replace(self, meter=meter, claimed=claimed, unreachable_since=None)
        if run.closed:
            return session.closed(CloseReason.BACKEND_ERROR, now)
        silence = now - meter.run.active_at
        if (
            now >= meter.run.close_by
            or (contended and silence >= IDLE_WHEN_CONTENDED)
            or (not claimed and silence >= IDLE_WHEN_UNCLAIMED)
        ):
            return session.closed(CloseReason.IDLE, now)
        return session._next_reading()

    def unseen(self, now: datetime) -> "Session":
        """The backend has not answered a peek."""
        if self.state is not State.ACTIVE or self.meter is None:
            return self
        since = self.unreachable_since or now
        if now >= min(since + OUTAGE_PATIENCE, self.meter.run.close_by):
            return self.closed(CloseReason.BACKEND_ERROR, now)
        return replace(self, unreachable_since=since)._next_reading()

    def _next_reading(self) -> "Session":
        return replace(self, readings_sent=self.readings_sent + 1)

    def reading(self, now: datetime) -> Reading:
        if self.meter is None:
            return Reading(self.readings_sent, 0)
        stopped_at = self.included_from_milli
        used = (self.meter.used_milli if stopped_at is None else stopped_at) - self.included_milli
        if self.state is State.ACTIVE:
            hold = self.meter.idle_milli(now) if self.claimed and stopped_at is None else 0
            return Reading(self.readings_sent, used, hold)
        if self.close_reason is CloseReason.INSUFFICIENT_CREDITS:
            # The grace stays free even if a top-up reaches the ledger before this reading does.
            used = min(used, self.funds_milli)
        return Reading(self.readings_sent + 1, used, final=True)

    def billed(self, sequence: int, receipt: Receipt, now: datetime, grace: timedelta) -> "Session":
        """The ledger has answered the reading that was taken at `now`."""
        if self.state is not State.ACTIVE or sequence <= self.last_receipt:
            return self
        exhausted = self.needs_credit and receipt.available_milli <= 0
        grace_ends_at = (self.grace_ends_at or now + grace) if exhausted else None
        session = replace(
            self,
            last_receipt=sequence,
            billed_at=now,
            charged_milli=receipt.charged_milli,
            funds_milli=receipt.charged_milli + receipt.held_milli + receipt.available_milli,
            warning=self.warning_at(receipt.available_milli, in_grace=exhausted),
            grace_ends_at=grace_ends_at,
        )
        if grace_ends_at is not None and now >= grace_ends_at:
            return session.closed(CloseReason.INSUFFICIENT_CREDITS, now)
        return session

    def warning_at(self, remaining_milli: int, *, in_grace: bool) -> CreditWarning:
        if not self.needs_credit:
            return CreditWarning.NONE
        return CreditWarning.at(remaining_milli, in_grace=in_grace)

    @property
    def deadline(self) -> datetime | None:
        """When an active session must end, unless a new peek or reading says otherwise."""
        if self.state is not State.ACTIVE or self.meter is None:
            return None
        close_by = self.meter.run.close_by
        return min(close_by, self.grace_ends_at or close_by)

    def overdue(self, now: datetime) -> bool:
        return self.deadline is not None and now >= self.deadline

    def ticked(self, began: datetime, interval: timedelta) -> "Session":
        if self.deadline is None:
            return self
        # All sessions tick on the same beat, so that their readings share a batch.
        beat = began + interval - (began - datetime.fromtimestamp(0, began.tzinfo)) % interval
        return self.due(self.deadline if began < self.deadline < beat else beat)

    def elapsed_milli(self, now: datetime) -> int:
        """The meter as the user sees it."""
        if self.settled:
            return self.charged_milli
        reading = self.reading(now)
        return reading.used_milli + reading.hold_milli

    def remaining_milli(self, now: datetime) -> int:
        """Exact just after a receipt, and an estimate while the ledger is down."""
        return max(0, self.funds_milli - self.elapsed_milli(now))

    # Ending.

    def closed(self, reason: CloseReason, now: datetime, extras: str = "") -> "Session":
        if self.state is State.CLOSED:
            # Asking again hurries a charge that is waiting for its next try.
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

    def waits_for_backend(self, now: datetime) -> bool:
        """Whether a closed session's charge is worth another try at the backend."""
        since = self.unreachable_since or self.closed_at or now
        return not self.settled and now < since + OUTAGE_PATIENCE

    def released(self, *last_seen: Run) -> "Session":
        """Give up the slot. From here on the meter stands still."""
        if not self.holds_slot:
            return self
        meter = self.meter
        for run in last_seen:
            meter = meter and meter.observe(run)
        due_at = None if self.settled else self.due_at
        return replace(self, holds_slot=False, meter=meter, due_at=due_at, extras="")

    def paid(self, receipt: Receipt) -> "Session":
        return replace(
            self,
            settled=True,
            charged_milli=receipt.charged_milli,
            funds_milli=receipt.charged_milli + receipt.available_milli,
            due_at=None,
        )

    def due(self, moment: datetime) -> "Session":
        return self if self.due_at is None else replace(self, due_at=moment)
