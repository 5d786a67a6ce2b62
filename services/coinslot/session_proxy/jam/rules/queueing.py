"""A session's wait for a slot."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State

# How long a session keeps its place without a poll.
QUEUE_TIMEOUT = timedelta(seconds=60)
# The period in which a user's unused GPU starts are counted.
UNUSED_STARTS_PERIOD = timedelta(minutes=10)


def next_start_at(unused_starts: Sequence[datetime], limit: int) -> datetime | None:
    """When a user with these recent unused starts may start again. None if they may now."""
    if len(unused_starts) < limit:
        return None
    return sorted(unused_starts)[-limit] + UNUSED_STARTS_PERIOD


def abandoned(session: Session, now: datetime) -> bool:
    return now >= session.queue.polled_at + QUEUE_TIMEOUT


def polled(session: Session, now: datetime) -> Session:
    """The app has asked for the status. That keeps its place, or tells it that the GPU is ready."""
    match session.state:
        case State.QUEUED if abandoned(session, now):
            return session.closed(CloseReason.IDLE, now)
        case State.QUEUED:
            queue = replace(session.queue, polled_at=now)
            return replace(session, queue=queue, due_at=now + QUEUE_TIMEOUT)
        case State.WARMING:
            return replace(session, queue=replace(session.queue, polled_at=now))
        case State.ACTIVE:
            return replace(session, warmup=replace(session.warmup, claimed=True))
    return session


def closed_if_abandoned(session: Session, now: datetime) -> Session:
    if session.state is not State.QUEUED:
        return session
    if abandoned(session, now):
        return session.closed(CloseReason.IDLE, now)
    return session.due(session.queue.polled_at + QUEUE_TIMEOUT)


def given_slot(session: Session, now: datetime, *, waited: bool) -> Session:
    queue = replace(session.queue, waited=waited)
    return replace(session, state=State.WARMING, holds_slot=True, queue=queue, due_at=now)
