"""What a session reports to the ledger, and what the ledger's replies mean for the session."""

from dataclasses import replace
from datetime import datetime, timedelta

from coinslot.session_proxy.jam.rules import outages
from coinslot.session_proxy.jam.rules.credit import CreditWarning, Reading, ReadingReply
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State


def with_reserved_time(session: Session, *, included: bool) -> Session:
    """Stop or resume charging, from the last activity on."""
    if session.state is State.CLOSED or included == session.reserved.applies:
        return session
    reserved = session.reserved.switched(session.meter.used_milli if session.meter else 0)
    return replace(session, reserved=reserved, credit=replace(session.credit, grace_ends_at=None))


def reading(session: Session, now: datetime) -> Reading:
    meter, credit = session.meter, session.credit
    if meter is None:
        return Reading(credit.readings_sent, 0)
    used = session.reserved.chargeable_milli(meter.used_milli)
    if session.state is State.ACTIVE:
        holds = session.warmup.claimed and not session.reserved.applies
        hold = outages.meter_at(session, meter, now).idle_milli(now) if holds else 0
        return Reading(credit.readings_sent, used, hold)
    if session.close_reason is CloseReason.INSUFFICIENT_CREDITS:
        # The grace stays free even if a top-up reaches the ledger before this reading does.
        used = min(used, credit.funds_milli)
    return Reading(credit.readings_sent + 1, used, final=True)


def billed(
    session: Session, sequence: int, reply: ReadingReply, now: datetime, grace: timedelta
) -> Session:
    """The ledger has answered the reading that was taken at `now`."""
    if session.state is not State.ACTIVE or sequence <= session.credit.last_receipt:
        return session
    exhausted = session.needs_credit and reply.available_milli <= 0
    grace_ends_at = (session.credit.grace_ends_at or now + grace) if exhausted else None
    credit = replace(
        session.credit,
        last_receipt=sequence,
        billed_at=now,
        charged_milli=reply.charged_milli,
        funds_milli=reply.charged_milli + reply.held_milli + reply.available_milli,
        warning=warning_at(session, reply.available_milli, in_grace=exhausted),
        grace_ends_at=grace_ends_at,
    )
    session = replace(session, credit=credit)
    if grace_ends_at is not None and now >= grace_ends_at:
        return session.closed(CloseReason.INSUFFICIENT_CREDITS, now)
    return session


def beyond_known_credit(session: Session, now: datetime, margin: timedelta) -> bool:
    """Whether the session has run through the credit that the ledger last reported, and more."""
    if session.state is not State.ACTIVE or not session.needs_credit:
        return False
    overrun_milli = elapsed_milli(session, now) - session.credit.funds_milli
    return timedelta(milliseconds=overrun_milli) >= margin


def not_billed(session: Session, now: datetime, margin: timedelta) -> Session:
    """The ledger has not answered. The margin allows for a top-up that it could not report."""
    if beyond_known_credit(session, now, margin):
        return session.closed(CloseReason.INSUFFICIENT_CREDITS, now)
    return session


def settled(session: Session, reply: ReadingReply) -> Session:
    """The ledger has answered the final reading."""
    funds = reply.charged_milli + reply.available_milli
    credit = replace(session.credit, charged_milli=reply.charged_milli, funds_milli=funds)
    return replace(session, settled=True, credit=credit, due_at=None)


def warning_at(session: Session, remaining_milli: int, *, in_grace: bool) -> CreditWarning:
    if not session.needs_credit:
        return CreditWarning.NONE
    return CreditWarning.at(remaining_milli, in_grace=in_grace)


def elapsed_milli(session: Session, now: datetime) -> int:
    """The meter as the user sees it: the time that is charged, and the time that is held."""
    if session.settled:
        return session.credit.charged_milli
    current = reading(session, now)
    return current.used_milli + current.hold_milli


def remaining_milli(session: Session, now: datetime) -> int:
    """Exact just after the ledger has answered, and an estimate while it is down."""
    return max(0, session.credit.funds_milli - elapsed_milli(session, now))
