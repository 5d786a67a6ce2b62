"""What other services hear. Events are read off each change, so no path can forget one."""

from collections.abc import Iterator
from datetime import datetime

from google.protobuf.message import Message

from coinslot.api.session.v1.events_pb2 import CreditRunningLow, SessionClosed, SessionPromoted
from coinslot.api.session.v1.sessions_pb2 import CloseReason
from coinslot.session_proxy.session import Session


def between(before: Session, after: Session, now: datetime) -> Iterator[Message]:
    session_id, user_id = str(after.id), str(after.user_id)
    if after.waited and not before.waited:
        yield SessionPromoted(session_id=session_id, user_id=user_id)
    if after.warning.outranks(before.warning):
        yield CreditRunningLow(
            session_id=session_id,
            user_id=user_id,
            warning=after.warning,
            available_milli=after.remaining_milli(now),
        )
    if after.close_reason and after.settled and not before.settled:
        yield SessionClosed(
            session_id=session_id,
            user_id=user_id,
            reason=CloseReason.Value(f"CLOSE_REASON_{after.close_reason.name}"),
            charged_milli=after.charged_milli,
        )
