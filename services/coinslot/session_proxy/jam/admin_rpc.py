"""SessionAdminService: every user's sessions."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.session.v1 import admin_pb2 as pb
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment, timestamp
from coinslot.session_proxy.jam.lifecycle import Lifecycle
from coinslot.session_proxy.jam.rows import session_of
from coinslot.session_proxy.jam.rules.session import Session, State
from coinslot.session_proxy.jam.tables import sessions

# A literal, because a prepared plan can't match a parameter to the partial index.
_OPEN = sessions.c.state != sa.literal_column("'closed'")
_IN_TURN = (
    sa.select(sessions.c.id, sessions.c.state)
    .where(_OPEN)
    .order_by(sessions.c.priority.desc(), sessions.c.position)
)


@dataclass(frozen=True)
class SessionAdminRpc:
    database: Database
    lifecycle: Lifecycle
    slot_count: int

    async def list_all_sessions(
        self, request: pb.ListAllSessionsRequest, _: Call
    ) -> pb.ListAllSessionsResponse:
        page, query = Page.of(request.cursor, request.limit), sessions.select()
        if request.user_id:
            query = query.where(sessions.c.user_id == UUID(request.user_id))
        if request.open_only:
            query = query.where(_OPEN)
        if until := moment(request, "until"):
            query = query.where(sessions.c.created_at < until)
        async with self.database.transaction() as tx:
            found, cursor = await page.fetch(tx, session_of, query, sessions.c.position)
            still_open = (await tx.execute(_IN_TURN)).all()
        queue = [session_id for session_id, state in still_open if state == State.QUEUED]
        places = {session_id: place for place, session_id in enumerate(queue, 1)}
        return pb.ListAllSessionsResponse(
            sessions=(_described(session, places.get(session.id, 0)) for session in found),
            next_cursor=cursor,
            queued=len(queue),
            running=len(still_open) - len(queue),
            slots=self.slot_count,
        )

    async def close_user_session(
        self, request: pb.CloseUserSessionRequest, call: Call
    ) -> pb.CloseUserSessionResponse:
        session = await self.lifecycle.find(UUID(request.session_id), None)
        call.affected_user_id, call.before = str(session.user_id), _described(session)
        return pb.CloseUserSessionResponse(session=_described(await self.lifecycle.close(session)))


def _described(session: Session, queue_position: int = 0) -> pb.UserSession:
    return pb.UserSession(
        session_id=str(session.id),
        user_id=str(session.user_id),
        state=session.state,
        close_reason=session.close_reason or "",
        queue_position=queue_position,
        charged_seconds=session.credit.charged_milli / 1000,
        created_at=timestamp(session.created_at),
        closed_at=timestamp(session.closed_at),
    )
