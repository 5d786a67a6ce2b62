"""The way of every call to its handler: trace, admit, audit, validate; and map what fails."""

import logging
import re
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, suppress
from typing import Any
from uuid import UUID

import grpc
from google.protobuf.message import DecodeError, Message
from opentelemetry.trace import Span, SpanKind, StatusCode

from coinslot.chassis.contract import Rpc
from coinslot.chassis.db.connections import bulk_work
from coinslot.chassis.db.user_shares import current_user
from coinslot.chassis.errors import Error, Invalid
from coinslot.chassis.rpc import statuses
from coinslot.chassis.rpc.audit import Audit
from coinslot.chassis.rpc.call import REQUEST_ID, Call
from coinslot.chassis.rpc.gate import LARGE_REQUEST_BYTES, Gate
from coinslot.chassis.rpc.pacing import is_paced_refusal
from coinslot.chassis.rpc.validation import validate
from coinslot.chassis.security.access import Caller
from coinslot.chassis.telemetry import logs, metrics, tracing

log = logging.getLogger(__name__)

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
# Not a protobuf message. Envoy answers it by cutting the client's connection, whereas after an
# error status it would end the body as if it were whole.
_CUT_CONNECTION = b"\xff"
_INVALID_TOKENS = metrics.counter(
    "coinslot.tokens.invalid", "Calls that a service refused for their token or password."
)

# A coroutine function of the request and the call; for a server stream, an async generator.
# For a client stream it takes an async iterator of requests, which yields at least one.
Handler = Callable[[Any, Call], Any]
Context = grpc.aio.ServicerContext[bytes, bytes]


class Endpoint:
    """One RPC. It is a plain wrapper, because `grpc.aio` interceptors are paid for on each call."""

    def __init__(self, rpc: Rpc, handler: Handler, gate: Gate, audit: Audit) -> None:
        self._rpc = rpc
        self._handler = handler
        self._gate = gate
        self._audit = audit
        self._request_type = rpc.request_type
        self._has_fields = bool(rpc.method.input_type.fields)
        self._names_user = "user_id" in rpc.method.input_type.fields_by_name
        self._streams = rpc.method.server_streaming or rpc.method.client_streaming
        self._span_name = rpc.short_name.replace("/", ".")
        self._attributes = {"rpc.system.name": "grpc", "rpc.method": rpc.name}
        self._respond: Callable[[Message, Call, Context], Awaitable[bytes | None]] = (
            self._relay
            if rpc.relays
            else self._stream
            if rpc.method.server_streaming
            else self._reply
        )

    def method_handler(self) -> "grpc.RpcMethodHandler[bytes, bytes]":
        if self._rpc.relays:
            return grpc.stream_stream_rpc_method_handler(self._answer_stream)
        if self._rpc.method.server_streaming:
            return grpc.unary_stream_rpc_method_handler(self._answer)
        if self._rpc.method.client_streaming:
            return grpc.stream_unary_rpc_method_handler(self._answer_stream)
        return grpc.unary_unary_rpc_method_handler(self._answer)

    async def _answer_stream(self, _payloads: object, context: Context) -> bytes | None:
        first = await context.read()
        return await self._answer(first if isinstance(first, bytes) else b"", context)

    async def _answer(self, payload: bytes, context: Context) -> bytes | None:
        metadata: dict[str, Any] = dict(context.invocation_metadata() or ())
        support_id = metadata.get(REQUEST_ID, "")[:8] or secrets.token_hex(4)
        logs.support_id.set(support_id)
        call, began, status = Call(metadata), time.perf_counter(), 200
        with tracing.span(
            self._span_name, SpanKind.SERVER, parent=metadata, attributes=self._attributes
        ) as span:
            span.set_attribute("support_id", support_id)
            user_id = None
            try:
                await self._gate.identify(self._rpc, call)
                if (user_id := call.caller.user_id) and self._gate.pacer.enter(user_id):
                    try:
                        await self._gate.pace(self._rpc, user_id)
                    finally:
                        # A flooder's wait says nothing of how fast the service is.
                        began = time.perf_counter()
                if len(payload) <= LARGE_REQUEST_BYTES:
                    return await self._admitted(payload, call, span, context)
                with self._gate.room_for(len(payload)):
                    return await self._admitted(payload, call, span, context)
            except Exception as failure:
                status, refusal = self._refuse(failure, support_id)
                paced = is_paced_refusal(failure)
            finally:
                if user_id:
                    self._gate.pacer.leave(user_id)
                if not self._streams:
                    metrics.time_call(self._rpc.short_name, status, time.perf_counter() - began)
        # gRPC keeps what `abort` raises, and with it this frame, until the collector's next run.
        del payload
        if paced:
            await self._gate.pace_refusal(call)
        code, detail, trailers = refusal
        if self._rpc.relays:
            trailers += tuple(call.reply_headers.items())
        return await context.abort(code, detail, trailers)

    async def _admitted(
        self, payload: bytes, call: Call, span: Span, context: Context
    ) -> bytes | None:
        request = self._parse(payload)
        current_user.set(self._user_of(request, call.caller))
        if span.is_recording():
            span.set_attributes(_ids(request, call))
        if not (call.caller.admin and self._rpc.access.admin):
            return await self._respond(request, call, context)
        bulk_work.set(True)
        async with self._audit.recording(self._rpc, call, request):
            self._gate.check_admin(self._rpc, call)
            return await self._respond(request, call, context)

    def _user_of(self, request: Any, caller: Caller) -> UUID | None:
        """Whom the call is about. Only a service or an administrator can act for someone else."""
        if (
            self._names_user
            and (caller.service or caller.admin)
            and _UUID.fullmatch(request.user_id)
        ):
            return UUID(request.user_id)
        return caller.user_id

    def _parse(self, payload: bytes) -> Message:
        try:
            request = self._request_type.FromString(payload)
        except DecodeError:
            raise Invalid("The request is not a valid protobuf message.") from None
        if self._has_fields:
            validate(request)
        return request

    async def _reply(self, request: Message, call: Call, context: Context) -> bytes:
        given = self._requests(request, context) if self._rpc.method.client_streaming else request
        reply: Message = await self._handler(given, call)
        if call.after is None and not self._rpc.only_reads:
            call.after = reply
        await _send_headers(call, context)
        return reply.SerializeToString()

    async def _requests(self, first: Message, context: Context) -> AsyncIterator[Message]:
        """Each is read when the handler asks for it, so a slow handler slows the sender."""
        yield first
        while isinstance(payload := await context.read(), bytes):
            yield self._parse(payload)

    async def _stream(self, request: Message, call: Call, context: Context) -> None:
        async with (
            self._gate.while_signed_in(call.caller),
            aclosing(self._handler(request, call)) as replies,
        ):
            async for reply in replies:
                await _send_headers(call, context)
                await context.write(reply.SerializeToString())

    async def _relay(self, request: Message, call: Call, context: Context) -> None:
        """Streams both ways. Until the first reply, a refusal carries `call.reply_headers` too."""
        begun = False
        try:
            async with (
                self._gate.unless_revoked(call.caller),
                aclosing(self._handler(self._requests(request, context), call)) as replies,
            ):
                async for reply in replies:
                    begun = True
                    await _send_headers(call, context)
                    await context.write(reply.SerializeToString())
        except grpc.aio.InternalError:
            pass  # The client went away during a write.
        except Exception:
            if begun:
                with suppress(grpc.aio.InternalError):
                    await context.write(_CUT_CONNECTION)
            raise

    def _refuse(self, failure: Exception, support_id: str) -> tuple[int, statuses.Wire]:
        error = failure if isinstance(failure, Error) else Error()
        _, status = statuses.status_of(error)
        self._report(failure, error, status)
        # Its frames hold the request, which may be large, and can be part of a cycle.
        failure.__traceback__ = None
        return status, statuses.to_wire(error, support_id)

    def _report(self, failure: Exception, error: Error, status: int) -> None:
        with tracing.failure_span(self._span_name, self._attributes) as span:
            span.set_attributes({"outcome": error.code, "support_id": logs.support_id.get()})
            if status >= 500:
                span.set_status(StatusCode.ERROR, error.code)
        if status == 401:
            _INVALID_TOKENS.add(1)
        fields = {"rpc": self._rpc.name, "code": error.code, "status": status}
        if status < 500:
            log.info("refused", extra=fields)
        elif error is failure:
            log.warning("failed", extra=fields | {"cause": error.detail})
        else:
            log.error("failed", extra=fields, exc_info=failure)


def _ids(request: Message, call: Call) -> dict[str, str]:
    """For the span: who is calling, and the UUIDs that the request names."""
    ids = {"caller": str(call.caller.user_id or call.caller.service or "nobody")}
    for field, value in request.ListFields():
        if field.name.endswith("id") and isinstance(value, str) and _UUID.fullmatch(value):
            ids[field.name] = value
    return ids


async def _send_headers(call: Call, context: Context) -> None:
    if call.reply_headers:
        await context.send_initial_metadata(tuple(call.reply_headers.items()))
        call.reply_headers.clear()
