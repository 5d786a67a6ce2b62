"""The way of every call to its handler: trace, admit, audit, validate; and map what fails."""

import logging
import secrets
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message
from opentelemetry.trace import Span, SpanKind, StatusCode

from coinslot.chassis import logs, statuses, tracing
from coinslot.chassis.audit import Audit
from coinslot.chassis.call import REQUEST_ID, Call
from coinslot.chassis.contract import Rpc
from coinslot.chassis.errors import Error, Invalid
from coinslot.chassis.gate import Gate
from coinslot.chassis.validation import validate

log = logging.getLogger(__name__)

# A coroutine function of the request and the call; for a server stream, an async generator.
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
        self._span_name = rpc.short_name.replace("/", ".")
        self._attributes = {"rpc.system.name": "grpc", "rpc.method": rpc.name}
        self._respond: Callable[[Message, Call, Context], Awaitable[bytes | None]] = (
            self._stream if rpc.method.server_streaming else self._reply
        )

    def method_handler(self) -> "grpc.RpcMethodHandler[bytes, bytes]":
        if self._rpc.method.server_streaming:
            return grpc.unary_stream_rpc_method_handler(self._answer)
        return grpc.unary_unary_rpc_method_handler(self._answer)

    async def _answer(self, payload: bytes, context: Context) -> bytes | None:
        metadata: dict[str, Any] = dict(context.invocation_metadata() or ())
        support_id = metadata.get(REQUEST_ID, "")[:8] or secrets.token_hex(4)
        logs.support_id.set(support_id)
        call = Call(metadata)
        with tracing.span(
            self._span_name, SpanKind.SERVER, parent=metadata, attributes=self._attributes
        ) as span:
            span.set_attribute("support_id", support_id)
            try:
                await self._gate.identify(self._rpc, call)
                request = self._parse(payload)
                if not (call.caller.admin and self._rpc.access.admin):
                    return await self._respond(request, call, context)
                async with self._audit.recording(self._rpc, call, request):
                    self._gate.check_admin(self._rpc, call)
                    return await self._respond(request, call, context)
            except Exception as failure:
                error = self._report(failure, span)
        return await context.abort(*statuses.to_wire(error, support_id))

    def _parse(self, payload: bytes) -> Message:
        try:
            request = self._request_type.FromString(payload)
        except DecodeError:
            raise Invalid("The request is not a valid protobuf message.") from None
        if self._has_fields:
            validate(request)
        return request

    async def _reply(self, request: Message, call: Call, context: Context) -> bytes:
        reply: Message = await self._handler(request, call)
        if call.after is None and not self._rpc.only_reads:
            call.after = reply
        await _send_headers(call, context)
        return reply.SerializeToString()

    async def _stream(self, request: Message, call: Call, context: Context) -> None:
        async with (
            self._gate.while_signed_in(call.caller),
            aclosing(self._handler(request, call)) as replies,
        ):
            async for reply in replies:
                await _send_headers(call, context)
                await context.write(reply.SerializeToString())

    def _report(self, failure: Exception, span: Span) -> Error:
        error = failure if isinstance(failure, Error) else Error()
        _, http = statuses.status_of(error)
        span.set_attribute("outcome", error.code)
        fields = {"rpc": self._rpc.name, "code": error.code, "status": http}
        if http < 500:
            log.info("refused", extra=fields)
            return error
        span.set_status(StatusCode.ERROR, error.code)
        if error is failure:
            log.warning("failed", extra=fields | {"cause": error.detail})
        else:
            log.error("failed", extra=fields, exc_info=failure)
        return error


async def _send_headers(call: Call, context: Context) -> None:
    if call.reply_headers:
        await context.send_initial_metadata(tuple(call.reply_headers.items()))
        call.reply_headers.clear()
