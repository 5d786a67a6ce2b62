"""The two gRPC services: protobuf in, one use case, protobuf out."""

from contextlib import suppress
from typing import Any, TypeVar
from uuid import UUID

from google.api.httpbody_pb2 import HttpBody
from google.protobuf.message import Message

from coinslot.api.session.v1 import forms_pb2, jam_pb2, sessions_pb2
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Transient
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.session_proxy.jam import forms
from coinslot.session_proxy.jam.forms import Form
from coinslot.session_proxy.jam.lifecycle import Lifecycle
from coinslot.session_proxy.jam.relay import Relay
from coinslot.session_proxy.jam.rules.session import Session, State
from coinslot.session_proxy.jam.store import SessionStore

StatusReply = TypeVar("StatusReply", jam_pb2.GetStatusResponse, jam_pb2.KeepAliveResponse)


class JamRpc:
    def __init__(self, lifecycle: Lifecycle, relay: Relay) -> None:
        self._lifecycle = lifecycle
        self._relay = relay

    async def warm_up(self, request: jam_pb2.WarmUpRequest, call: Call) -> jam_pb2.WarmUpResponse:
        fields = forms.parse_warmup(call.query, request.form.content_type, request.form.data)
        session, queue_position = await self._lifecycle.warm_up(
            call.user_id, forms.to_store(fields)
        )
        if session.state is not State.ACTIVE:
            call.answer_with(202)
        return jam_pb2.WarmUpResponse(
            ok=True,
            session_id=str(session.id),
            warmed=session.state is State.ACTIVE,
            billing_state=session.state,
            container_warmup_seconds=session.warmup.warmup_seconds,
            queue_position=queue_position,
        )

    async def start_jam(
        self, request: jam_pb2.StartJamRequest, call: Call
    ) -> jam_pb2.StartJamResponse:
        session_id, _ = await self._post("/jam/start", forms_pb2.StartForm, request.form, call)
        return jam_pb2.StartJamResponse(ok=True, session_id=session_id, status="started")

    async def next_chunk(
        self, _: jam_pb2.NextChunkRequest, call: Call
    ) -> jam_pb2.NextChunkResponse:
        form = await forms.read(forms_pb2.NextForm, call.query)
        session = await self._lifecycle.require_active(form.session_id, call.user_id)
        reply = jam_pb2.NextChunkResponse()
        # Set in place, because passing a message to a constructor copies it.
        reply.body.content_type = "application/json"
        reply.body.data = await self._relay.next_chunk(session, form.fields)
        return reply

    async def consume_chunk(
        self, request: jam_pb2.ConsumeChunkRequest, call: Call
    ) -> jam_pb2.ConsumeChunkResponse:
        await self._post("/jam/consume", forms_pb2.ConsumeForm, request.form, call)
        return jam_pb2.ConsumeChunkResponse(ok=True)

    async def update_jam(
        self, request: jam_pb2.UpdateJamRequest, call: Call
    ) -> jam_pb2.UpdateJamResponse:
        session_id, _ = await self._post("/jam/update", forms_pb2.UpdateForm, request.form, call)
        return jam_pb2.UpdateJamResponse(ok=True, session_id=session_id)

    async def reseed(self, request: jam_pb2.ReseedRequest, call: Call) -> jam_pb2.ReseedResponse:
        session_id, _ = await self._post("/jam/reseed", forms_pb2.ReseedForm, request.form, call)
        return jam_pb2.ReseedResponse(ok=True, session_id=session_id)

    async def reseed_splice(
        self, request: jam_pb2.ReseedSpliceRequest, call: Call
    ) -> jam_pb2.ReseedSpliceResponse:
        session_id, reply = await self._post(
            "/jam/reseed_splice", forms_pb2.ReseedSpliceForm, request.form, call
        )
        bars = reply.get("anchor_bars")
        return jam_pb2.ReseedSpliceResponse(
            ok=True, session_id=session_id, anchor_bars=bars if isinstance(bars, int | float) else 0
        )

    async def stop_jam(
        self, request: jam_pb2.StopJamRequest, call: Call
    ) -> jam_pb2.StopJamResponse:
        session_id, _ = await self._post("/jam/stop", forms_pb2.SessionForm, request.form, call)
        return jam_pb2.StopJamResponse(ok=True, session_id=session_id, status="stopped")

    async def close(self, request: jam_pb2.CloseRequest, call: Call) -> jam_pb2.CloseResponse:
        form = await _posted(forms_pb2.SessionForm, request.form, call)
        session = await self._lifecycle.find(form.session_id, call.user_id)
        session = await self._lifecycle.close(session, forms.to_store(form.fields))
        return jam_pb2.CloseResponse(
            ok=True,
            session_id=str(session.id),
            status="closed",
            total_charged=session.credit.charged_milli / 1000,
        )

    async def get_status(
        self, _: jam_pb2.GetStatusRequest, call: Call
    ) -> jam_pb2.GetStatusResponse:
        form = await forms.read(forms_pb2.StatusForm, call.query)
        return await self._status(jam_pb2.GetStatusResponse, form, call, keepalive="0")

    async def keep_alive(
        self, request: jam_pb2.KeepAliveRequest, call: Call
    ) -> jam_pb2.KeepAliveResponse:
        form = await _posted(forms_pb2.StatusForm, request.form, call)
        return await self._status(jam_pb2.KeepAliveResponse, form, call, keepalive="1")

    async def _post(
        self, route: str, kind: type[Message], body: HttpBody, call: Call
    ) -> tuple[str, dict[str, Any]]:
        form = await _posted(kind, body, call)
        session = await self._lifecycle.require_active(form.session_id, call.user_id)
        return str(form.session_id), await self._relay.post(session, route, form.fields)

    async def _status(
        self, reply_type: type[StatusReply], form: Form, call: Call, *, keepalive: str
    ) -> StatusReply:
        form = form.with_default("keepalive", keepalive)
        session = await self._lifecycle.current(form.session_id, call.user_id)
        if session.state is State.ACTIVE:
            if ("keepalive", "1") in form.fields:
                await self._relay.post(session, "/status", form.fields)
            elif len(form.fields) > 1:
                # This call only passes the app's extra fields on, so its failure is ignored.
                with suppress(Transient):
                    await self._relay.backend.relay("/status", session.id, form.fields)
        status = await self._lifecycle.status(session)
        return reply_type(
            ok=True,
            session_id=str(session.id),
            billing_state=status.session.state,
            billable_elapsed_seconds=status.elapsed_milli / 1000,
            credits_remaining=status.remaining_milli / 1000,
            jam_running=status.jam_running,
            warning=status.warning,
            queue_position=status.queue_position,
            close_reason=status.session.close_reason or "",
        )


class SessionRpc:
    def __init__(self, lifecycle: Lifecycle, store: SessionStore) -> None:
        self._lifecycle = lifecycle
        self._store = store

    async def list_sessions(
        self, request: sessions_pb2.ListSessionsRequest, _: Call
    ) -> sessions_pb2.ListSessionsResponse:
        page = Page.of(request.cursor, request.limit)
        user_id = UUID(request.user_id) if request.user_id else None
        sessions, cursor = await self._store.page(page, user_id, open_only=request.open_only)
        return sessions_pb2.ListSessionsResponse(
            sessions=map(_described, sessions), next_cursor=cursor
        )

    async def close_session(
        self, request: sessions_pb2.CloseSessionRequest, _: Call
    ) -> sessions_pb2.CloseSessionResponse:
        session = await self._lifecycle.find(UUID(request.session_id), None)
        session = await self._lifecycle.close(session)
        return sessions_pb2.CloseSessionResponse(session=_described(session))


async def _posted(kind: type[Message], body: HttpBody, call: Call) -> Form:
    return await forms.read(kind, call.query, body.content_type, body.data)


def _described(session: Session) -> sessions_pb2.Session:
    reason = session.close_reason.name if session.close_reason else "UNSPECIFIED"
    return sessions_pb2.Session(
        session_id=str(session.id),
        user_id=str(session.user_id),
        state=sessions_pb2.SessionState.Value(f"SESSION_STATE_{session.state.name}"),
        close_reason=sessions_pb2.CloseReason.Value(f"CLOSE_REASON_{reason}"),
        charged_milli=session.credit.charged_milli,
        settled=session.settled,
        created_at=timestamp(session.created_at),
        closed_at=timestamp(session.closed_at),
    )
