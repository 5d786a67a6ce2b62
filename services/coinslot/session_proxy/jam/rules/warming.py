"""A session's warm-up. If the session has left that state, it is made due for its next step."""

from dataclasses import replace
from datetime import datetime

from coinslot.session_proxy.jam.rules.meter import Meter, Run
from coinslot.session_proxy.jam.rules.outages import SHORTEST_OUTAGE
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State
from coinslot.session_proxy.jam.rules.spans import Span


def begun(session: Session, now: datetime) -> Session:
    if session.state is not State.WARMING:
        return session.due(now)
    attempts = session.warmup.warmup_attempts + 1
    return replace(session, warmup=replace(session.warmup, warmup_attempts=attempts))


def succeeded(session: Session, run: Run, seconds: float, now: datetime) -> Session:
    if session.state is not State.WARMING:
        return session.due(now)
    warmup = replace(session.warmup, warmup_seconds=seconds)
    meter = Meter.starting_after(run)
    if now - run.active_at > SHORTEST_OUTAGE:
        # The GPU was ready well before Coinslot knew it, and the app could not use it until now.
        meter = meter.excluding([Span(run.active_at, now)])
    return replace(session, state=State.ACTIVE, meter=meter, warmup=warmup, due_at=now, extras="")


def failed(
    session: Session, reason: CloseReason, now: datetime, *, timed_out: bool = False
) -> Session:
    if session.state is not State.WARMING:
        return session.due(now)
    warmup = replace(session.warmup, warmup_timed_out=timed_out)
    return replace(session.closed(reason, now), warmup=warmup, due_at=now)
