"""Telling the backend that a session has closed, for as long as its container can be alive."""

from dataclasses import replace
from datetime import datetime, timedelta
from enum import Enum, auto

from coinslot.session_proxy.jam.rules.meter import USUAL_WINDOW
from coinslot.session_proxy.jam.rules.running import Peek
from coinslot.session_proxy.jam.rules.session import Session

_SHORTEST_PAUSE = timedelta(seconds=1)
_LONGEST_PAUSE = timedelta(seconds=15)


class CloseStep(Enum):
    SEND = auto()
    # No container is known to be there, but a later peek may show one.
    WAIT = auto()
    NOT_NEEDED = auto()
    GIVE_UP = auto()


def next_step(session: Session, peek: Peek | None, now: datetime) -> CloseStep:
    """`peek` is None if it failed. The close doesn't wait for a peek: a container stays for a
    window after the last activity that we know of, so until then a call rents no new one.
    """
    known = session.meter.run if session.meter else None
    run = peek.run if peek else known
    if (run and run.closed) or not (known or session.warmup.warmup_attempts):
        return CloseStep.NOT_NEEDED
    if run and run.can_be_called(now):
        return CloseStep.SEND
    if run and peek:
        return CloseStep.GIVE_UP
    if now < (session.closed_at or now) + (known.window if known else USUAL_WINDOW):
        return CloseStep.WAIT
    # A warm-up that failed may never have started a container.
    return CloseStep.NOT_NEEDED if peek and not known else CloseStep.GIVE_UP


def done(session: Session) -> Session:
    return replace(session, close_done=True, close_due_at=None, extras="")


def postponed(session: Session, now: datetime) -> Session:
    """Set the time of the next try. The pause grows with the time since the session closed."""
    if session.close_done:
        return session
    pause = (now - (session.closed_at or now)) / 10
    return replace(session, close_due_at=now + min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE))
