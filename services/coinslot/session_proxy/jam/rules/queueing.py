"""A session's wait for a slot."""

from dataclasses import replace
from datetime import datetime, timedelta

from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State

# How long a session keeps its place without a poll.
QUEUE_TIMEOUT = timedelta(seconds=60)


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
