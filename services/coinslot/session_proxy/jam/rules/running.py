"""A session that has a GPU: what each peek means for it, when it ticks, and its slot's release."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from coinslot.session_proxy.jam.rules import outages
from coinslot.session_proxy.jam.rules.meter import Meter, Run
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State
from coinslot.session_proxy.jam.rules.spans import Span

IDLE_WHEN_CONTENDED = timedelta(seconds=120)
# Longer than a phone's 60 s time-out, so that its retry still finds the GPU warm.
IDLE_WHEN_UNCLAIMED = timedelta(seconds=90)


@dataclass(frozen=True, slots=True)
class Peek:
    """The backend's answer to a peek."""

    # None while a container boots. A session that the backend has forgotten looks the same.
    run: Run | None
    asked_at: datetime
    # Coinslot's own outages, as known after the answer came.
    own_outages: Sequence[Span] = ()


def may_be_idle(session: Session, now: datetime) -> bool:
    """Whether the session has been silent long enough to lose its slot to a queued user."""
    return session.meter is not None and now - session.meter.run.active_at >= IDLE_WHEN_CONTENDED


def peeked(session: Session, peek: Peek, now: datetime, *, contended: bool) -> Session:
    if session.state is not State.ACTIVE or session.meter is None:
        return session
    meter = _meter_after(session, session.meter, peek, now)
    warmup, contact = session.warmup, session.contact
    if not warmup.claimed and meter.used_milli > 0:
        warmup = replace(warmup, claimed=True)
    if peek.run is None:
        contact = replace(contact, unreachable_since=contact.unreachable_since or now)
    else:
        contact = replace(contact, peeked_at=peek.asked_at, unreachable_since=None)
    session = replace(session, meter=meter, warmup=warmup, contact=contact)
    if peek.run and peek.run.closed:
        return session.closed(CloseReason.BACKEND_ERROR, now)
    session = outages.closed_if_too_long(session, now, outages.MAX_CONTAINER_OUTAGE)
    silence = timedelta(milliseconds=outages.meter_at(session, meter, now).idle_milli(now))
    if session.state is State.ACTIVE and (
        now >= meter.run.close_by
        or (contended and silence >= IDLE_WHEN_CONTENDED)
        or (not warmup.claimed and silence >= IDLE_WHEN_UNCLAIMED)
    ):
        return session.closed(CloseReason.IDLE, now)
    return _with_next_reading(session)


def peek_failed(session: Session, now: datetime) -> Session:
    if session.state is not State.ACTIVE or session.meter is None:
        return session
    contact = replace(session.contact, unreachable_since=session.contact.unreachable_since or now)
    meter = outages.meter_at(replace(session, contact=contact), session.meter, now)
    session = replace(session, contact=contact, meter=meter)
    return _with_next_reading(outages.closed_if_too_long(session, now, outages.MAX_UNREACHABLE))


def deadline(session: Session) -> datetime | None:
    """When an active session must end, unless a new peek or reading says otherwise."""
    if session.state is not State.ACTIVE or session.meter is None:
        return None
    close_by = session.meter.run.close_by
    return min(close_by, session.credit.grace_ends_at or close_by)


def overdue(session: Session, now: datetime) -> bool:
    ends_at = deadline(session)
    return ends_at is not None and now >= ends_at


def next_tick(now: datetime, interval: timedelta) -> datetime:
    """All sessions tick at the same multiples of the interval, so their readings share a batch."""
    return now + interval - (now - datetime.fromtimestamp(0, now.tzinfo)) % interval


def ticked(session: Session, began: datetime, interval: timedelta) -> Session:
    """Schedule the next tick."""
    if (ends_at := deadline(session)) is None:
        return session
    tick = next_tick(began, interval)
    return session.due(ends_at if began < ends_at < tick else tick)


def waits_for_backend(session: Session, now: datetime) -> bool:
    """Whether a closed session's charge is worth another try at the backend."""
    since = session.contact.unreachable_since or session.closed_at or now
    return not session.settled and now < since + outages.MAX_UNREACHABLE


def released(session: Session, last_peeks: Sequence[Peek], now: datetime) -> Session:
    """Give up a closed session's slot. The meter does not change after this."""
    if not session.holds_slot:
        return session
    meter = session.meter
    for peek in last_peeks:
        meter = meter and _meter_after(session, meter, peek, now)
    due_at = None if session.settled else session.due_at
    return replace(session, holds_slot=False, meter=meter, due_at=due_at)


def _meter_after(session: Session, meter: Meter, peek: Peek, now: datetime) -> Meter:
    meter, chunk_at = meter.excluding(peek.own_outages), session.contact.chunk_at
    # A later chunk may come from a container that booted after the backend answered.
    if chunk_at and chunk_at <= peek.asked_at:
        meter = meter.with_last_chunk(chunk_at, peek.run)
    return meter if peek.run is None else outages.meter_at(session, meter, now).observe(peek.run)


def _with_next_reading(session: Session) -> Session:
    if session.state is not State.ACTIVE:
        return session
    credit = replace(session.credit, readings_sent=session.credit.readings_sent + 1)
    return replace(session, credit=credit)
