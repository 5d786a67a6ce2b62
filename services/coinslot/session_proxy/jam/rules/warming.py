"""A session's warm-up. If the session has left that state, it is made due for its next step."""

from dataclasses import replace
from datetime import datetime

from coinslot.session_proxy.jam.rules.meter import Meter, Run
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State


def begun(session: Session, now: datetime) -> Session:
    if session.state is not State.WARMING:
        return session.due(now)
    attempts = session.warmup.warmup_attempts + 1
    return replace(session, warmup=replace(session.warmup, warmup_attempts=attempts))


def succeeded(session: Session, run: Run, seconds: float, now: datetime) -> Session:
    if session.state is not State.WARMING:
        return session.due(now)
    warmup = replace(session.warmup, warmup_seconds=seconds)
    return replace(
        session, state=State.ACTIVE, meter=Meter(run), warmup=warmup, due_at=now, extras=""
    )


def failed(
    session: Session, reason: CloseReason, now: datetime, *, timed_out: bool = False
) -> Session:
    if session.state is not State.WARMING:
        return session.due(now)
    warmup = replace(session.warmup, warmup_timed_out=timed_out)
    return replace(session.closed(reason, now), warmup=warmup, due_at=now)
