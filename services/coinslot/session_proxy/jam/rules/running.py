"""A session that has a GPU: what each peek means for it, when it ticks, and its slot's release."""

from dataclasses import replace
from datetime import datetime, timedelta

from coinslot.session_proxy.jam.rules.meter import Run
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State

IDLE_WHEN_CONTENDED = timedelta(seconds=120)
# Longer than a phone's 60 s time-out, so that its retry still finds the GPU warm.
IDLE_WHEN_UNCLAIMED = timedelta(seconds=90)
# How long a session waits for a backend that doesn't answer.
MAX_OUTAGE = timedelta(seconds=60)


def may_be_idle(session: Session, now: datetime) -> bool:
    """Whether the session has been silent long enough to lose its slot to a queued user."""
    return session.meter is not None and now - session.meter.run.active_at >= IDLE_WHEN_CONTENDED


def peeked(session: Session, run: Run | None, now: datetime, *, contended: bool) -> Session:
    """The backend has answered a peek. `run` is None if it has forgotten the session."""
    if session.state is not State.ACTIVE or session.meter is None:
        return session
    if run is None:
        return session.closed(CloseReason.BACKEND_ERROR, now)
    meter, warmup = session.meter.observe(run), session.warmup
    if not warmup.claimed and meter.used_milli > 0:
        warmup = replace(warmup, claimed=True)
    session = replace(session, meter=meter, warmup=warmup, unreachable_since=None)
    if run.closed:
        return session.closed(CloseReason.BACKEND_ERROR, now)
    silence = now - meter.run.active_at
    if (
        now >= meter.run.close_by
        or (contended and silence >= IDLE_WHEN_CONTENDED)
        or (not warmup.claimed and silence >= IDLE_WHEN_UNCLAIMED)
    ):
        return session.closed(CloseReason.IDLE, now)
    return _with_next_reading(session)


def peek_failed(session: Session, now: datetime) -> Session:
    if session.state is not State.ACTIVE or session.meter is None:
        return session
    since = session.unreachable_since or now
    if now >= min(since + MAX_OUTAGE, session.meter.run.close_by):
        return session.closed(CloseReason.BACKEND_ERROR, now)
    return _with_next_reading(replace(session, unreachable_since=since))


def deadline(session: Session) -> datetime | None:
    """When an active session must end, unless a new peek or reading says otherwise."""
    if session.state is not State.ACTIVE or session.meter is None:
        return None
    close_by = session.meter.run.close_by
    return min(close_by, session.credit.grace_ends_at or close_by)


def overdue(session: Session, now: datetime) -> bool:
    ends_at = deadline(session)
    return ends_at is not None and now >= ends_at


def ticked(session: Session, began: datetime, interval: timedelta) -> Session:
    """Schedule the next tick."""
    if (ends_at := deadline(session)) is None:
        return session
    # All sessions tick at the same multiples of the interval, so their readings share a batch.
    tick = began + interval - (began - datetime.fromtimestamp(0, began.tzinfo)) % interval
    return session.due(ends_at if began < ends_at < tick else tick)


def waits_for_backend(session: Session, now: datetime) -> bool:
    """Whether a closed session's charge is worth another try at the backend."""
    since = session.unreachable_since or session.closed_at or now
    return not session.settled and now < since + MAX_OUTAGE


def released(session: Session, *last_peeks: Run) -> Session:
    """Give up a closed session's slot. The meter does not change after this."""
    if not session.holds_slot:
        return session
    meter = session.meter
    for run in last_peeks:
        meter = meter and meter.observe(run)
    due_at = None if session.settled else session.due_at
    return replace(session, holds_slot=False, meter=meter, due_at=due_at, extras="")


def _with_next_reading(session: Session) -> Session:
    credit = replace(session.credit, readings_sent=session.credit.readings_sent + 1)
    return replace(session, credit=credit)
