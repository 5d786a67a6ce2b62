"""Which time a session could not have been served in. That time is neither charged nor held.

There are three sources. `uptime.py` gives Coinslot's own outages. A failed peek starts an outage at
the last good peek, and the next good peek ends it. A failed call starts an outage at the last call
that was served, and the next served call ends it. So each span errs on the user's side.
"""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

from coinslot.session_proxy.jam.rules.meter import Meter
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State
from coinslot.session_proxy.jam.rules.spans import Span

# How long a session waits for a backend that doesn't answer peeks.
MAX_UNREACHABLE = timedelta(seconds=60)
# How long it waits for a container that is booting, or that fails calls. A boot takes up to 70 s.
MAX_CONTAINER_OUTAGE = timedelta(seconds=120)
# Overlapping calls can make the provider replace a container, and each replacement frees a few
# seconds. This keeps an app from doing that without end.
MAX_REPLACEMENTS = 5
# How long after the warm-up a session's first jam may fail to start at no charge.
FIRST_START_WINDOW = timedelta(seconds=120)


def with_outages(session: Session, outages: Iterable[Span]) -> Session:
    meter = session.meter and session.meter.excluding(outages)
    return session if meter is session.meter else replace(session, meter=meter)


def meter_at(session: Session, meter: Meter, now: datetime) -> Meter:
    """The meter, with the outages that are still going on counted up to `now`."""
    contact, ongoing = session.contact, []
    if contact.unreachable_since:
        ongoing.append(Span(contact.peeked_at or meter.run.active_at, now))
    if contact.failing_since:
        ongoing.append(Span(contact.served_at or meter.run.active_at, now))
    return meter.excluding(ongoing)


def call_served(session: Session, now: datetime, *, jam_call: bool, chunk: bool) -> Session:
    """The container has answered an app's call. A refusal is an answer too."""
    if not session.holds_slot or session.meter is None:
        return session
    contact = session.contact
    if contact.failing_since:
        since = contact.served_at or session.meter.run.active_at
        session = with_outages(session, [Span(since, now)])
    contact = replace(
        contact,
        served_at=max(now, contact.served_at or now),
        chunk_at=now if chunk else contact.chunk_at,
        failing_since=None,
        jammed=contact.jammed or jam_call,
    )
    return replace(session, contact=contact)


def call_failed(session: Session, began: datetime, now: datetime) -> Session:
    """The container has failed a call, and not because of what the app sent."""
    contact = session.contact
    if not session.holds_slot or session.meter is None or contact.failing_since:
        return session
    if contact.served_at and contact.served_at > began:
        # The container was serving meanwhile, so the call only lost out to the app's other calls.
        return session
    served_at = contact.served_at or session.meter.run.active_at
    return replace(session, contact=replace(contact, served_at=served_at, failing_since=now))


def excuses_failed_start(session: Session, now: datetime) -> bool:
    """Whether a failed start counts as an outage even if the app's own audio may be the cause.

    It does while the app has had nothing yet, and only briefly, so that nobody gains by it.
    """
    if session.meter is None or session.contact.jammed:
        return False
    return now < session.meter.run.started_at + FIRST_START_WINDOW


def closed_if_too_long(session: Session, now: datetime, max_unreachable: timedelta) -> Session:
    if session.state is not State.ACTIVE or session.meter is None:
        return session
    contact = session.contact
    if (
        now - (contact.unreachable_since or now) >= max_unreachable
        or now - (contact.failing_since or now) >= MAX_CONTAINER_OUTAGE
        or (contact.unreachable_since and now >= session.meter.run.close_by)
        or session.meter.replacements > MAX_REPLACEMENTS
    ):
        return session.closed(CloseReason.BACKEND_ERROR, now)
    return session
