"""A session's warm-up. If the session has left that state, it is made due for its next step."""

from dataclasses import replace
from datetime import datetime, timedelta

from coinslot.session_proxy.jam.rules.meter import Meter, Run
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State
from coinslot.session_proxy.jam.rules.spans import Span

# Coinslot learns that a GPU is ready within this time, unless something went wrong.
_USUAL_DELAY = timedelta(seconds=1)


def begun(session: Session, now: datetime) -> Session:
    if session.state is not State.WARMING:
        return session.due(now)
    attempts = session.warmup.warmup_attempts + 1
    return replace(session, warmup=replace(session.warmup, warmup_attempts=attempts))


def succeeded(
    session: Session, run: Run, seconds: float, now: datetime, *, interrupted: bool = False
) -> Session:
    """`interrupted` says that a failure delayed the news of the warm-up's end."""
    if session.state is not State.WARMING:
        return session.due(now)
    warmup = replace(session.warmup, warmup_seconds=seconds)
    meter = Meter.starting_after(run)
    if interrupted or now - run.active_at > _USUAL_DELAY:
        # The GPU was ready before Coinslot knew it, and the app could not use it until now.
        meter = meter.excluding([Span(run.active_at, now)])
    return replace(session, state=State.ACTIVE, meter=meter, warmup=warmup, due_at=now, extras="")


def failed(
    session: Session, reason: CloseReason, now: datetime, *, timed_out: bool = False
) -> Session:
    if session.state is not State.WARMING:
        return session.due(now)
    warmup = replace(session.warmup, warmup_timed_out=timed_out)
    return replace(session.closed(reason, now), warmup=warmup, due_at=now)
