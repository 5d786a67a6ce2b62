"""Derives events from each change to a session, so that no code path can forget to send one."""

from collections.abc import Iterator
from datetime import datetime

from google.protobuf.message import Message

from coinslot.api.session.v1.events_pb2 import CreditRunningLow, SessionClosed, SessionPromoted
from coinslot.api.session.v1.sessions_pb2 import CloseReason
from coinslot.session_proxy.jam.rules import charging
from coinslot.session_proxy.jam.rules.session import Session


def between(before: Session, after: Session, now: datetime) -> Iterator[Message]:
    session_id, user_id = str(after.id), str(after.user_id)
    if after.queue.waited and not before.queue.waited:
        yield SessionPromoted(session_id=session_id, user_id=user_id)
    if after.credit.warning.outranks(before.credit.warning):
        yield CreditRunningLow(
            session_id=session_id,
            user_id=user_id,
            warning=after.credit.warning,
            available_milli=charging.remaining_milli(after, now),
        )
    if after.close_reason and after.settled and not before.settled:
        yield SessionClosed(
            session_id=session_id,
            user_id=user_id,
            reason=CloseReason.Value(f"CLOSE_REASON_{after.close_reason.name}"),
            charged_milli=after.credit.charged_milli,
        )
