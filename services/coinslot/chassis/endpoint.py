"""The way of every call to its handler: trace, identify, admit, validate; and map what fails."""

import logging
import secrets
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message
from opentelemetry.trace import Span, SpanKind, StatusCode

from coinslot.chassis import logs, statuses, tracing
from coinslot.chassis.access import admits
from coinslot.chassis.call import Call
from coinslot.chassis.contract import Rpc
from coinslot.chassis.errors import Error, Forbidden, Invalid
from coinslot.chassis.tokens import Verifier
from coinslot.chassis.validation import validate

log = logging.getLogger(__name__)

Handler = Callable[[Any, Call], Awaitable[Message]]
Context = grpc.aio.ServicerContext[bytes, bytes]

# Envoy makes this header, and our clients pass it on. Its first 8 digits are the support id.
REQUEST_ID = "x-request-id"


class Endpoint:
    """One RPC. It is a plain wrapper, because `grpc.aio` interceptors are paid for on each call."""

    def __init__(self, rpc: Rpc, handler: Handler, verifier: Verifier) -> None:
        self._rpc = rpc
        self._handler = handler
        self._verifier = verifier
        self._request_type = rpc.request_type
        self._has_fields = bool(rpc.method.input_type.fields)
        self._span_name = f"{rpc.method.containing_service.name}.{rpc.method.name}"
        self._attributes = {"rpc.system.name": "grpc", "rpc.method": rpc.name}

    def method_handler(self) -> "grpc.RpcMethodHandler[bytes, bytes]":
        return grpc.unary_unary_rpc_method_handler(self._answer)

    async def _answer(self, payload: bytes, context: Context) -> bytes:
        metadata: dict[str, Any] = dict(context.invocation_metadata() or ())
        support_id = metadata.get(REQUEST_ID, "")[:8] or secrets.token_hex(4)
        logs.support_id.set(support_id)
        call = Call(metadata)
        with tracing.span(
            self._span_name, SpanKind.SERVER, parent=metadata, attributes=self._attributes
        ) as span:
            span.set_attribute("support_id", support_id)
            try:
                reply = await self._handler(await self._admit(payload, call), call)
                if call.reply_metadata:
                    await context.send_initial_metadata(tuple(call.reply_metadata.items()))
                return reply.SerializeToString()
            except Exception as failure:
                error = self._report(failure, span)
        return await context.abort(*statuses.to_wire(error, support_id))

    async def _admit(self, payload: bytes, call: Call) -> Message:
        access = self._rpc.access
        if not access.public:
            call.caller = await self._verifier.caller(call.metadata.get("authorization", ""))
        if not admits(access, call.caller):
            raise Forbidden
        try:
            request = self._request_type.FromString(payload)
        except DecodeError:
            raise Invalid("The request is not a valid protobuf message.") from None
        if self._has_fields:
            validate(request)
        return request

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
