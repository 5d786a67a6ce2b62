"""Calls to the admin RPCs, with the administrator's own token and address.

The console has no credential. So each service applies the allow-list and the fresh password, and
writes the audit log, just as it does for a call that comes straight from the gateway.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import grpc
from google.protobuf import descriptor_pool
from google.protobuf.message import Message

from coinslot.chassis import contract
from coinslot.chassis.rpc import statuses
from coinslot.chassis.rpc.call import CLIENT_ADDRESS, REQUEST_ID

Stub = TypeVar("Stub")

_PASSED_ON = (CLIENT_ADDRESS, REQUEST_ID, "traceparent", "tracestate")


class AdminApi:
    """The calls of one request to the console. They fail with an `Error`."""

    def __init__(
        self, channels: Mapping[str, grpc.aio.Channel], headers: Mapping[str, str], token: str
    ) -> None:
        self.token = token
        self._channels = channels
        self._from_gateway = [(name, headers[name]) for name in _PASSED_ON if name in headers]
        self._reads: dict[tuple[str, str, bytes], asyncio.Task[Message]] = {}

    def stub(self, stub_type: Callable[[grpc.aio.Channel], Stub], service: str = "") -> Stub:
        """`service` chooses whom to call, for a gRPC service that every process serves."""

        def method(call: Callable[..., object], path: str, **codecs: Any) -> Callable[..., object]:
            return partial(call, service, path, codecs)

        channel = SimpleNamespace(
            unary_unary=partial(method, self._unary), unary_stream=partial(method, self._stream)
        )
        return stub_type(cast(grpc.aio.Channel, channel))

    def forget_reads(self) -> None:
        """For a long download, which would otherwise keep every page that it has read."""
        self._reads.clear()

    def _unary(self, service: str, path: str, codecs: Any, request: Message) -> Awaitable[Message]:
        rpc = _rpc_at(path)

        async def call() -> Message:
            send = self._channels[service or rpc.served_by].unary_unary(path, **codecs)
            try:
                reply = await send(request, metadata=self._metadata, timeout=rpc.timeout_seconds)
            except grpc.aio.AioRpcError as failure:
                raise statuses.from_wire(failure) from None
            return cast(Message, reply)

        if not rpc.only_reads:
            return call()
        # Cards that show parts of one reply share the call.
        key = (service, path, request.SerializeToString())
        if key not in self._reads:
            self._reads[key] = asyncio.create_task(call())
        return self._reads[key]

    async def _stream(
        self, service: str, path: str, codecs: Any, request: Message
    ) -> AsyncIterator[Any]:
        send = self._channels[service or _rpc_at(path).served_by].unary_stream(path, **codecs)
        call = send(request, metadata=self._metadata)
        try:
            async for reply in call:
                yield reply
        except grpc.aio.AioRpcError as failure:
            raise statuses.from_wire(failure) from None
        finally:
            call.cancel()

    @property
    def _metadata(self) -> tuple[tuple[str, str], ...]:
        return (("authorization", f"Bearer {self.token}"), *self._from_gateway)


def _rpc_at(path: str) -> contract.Rpc:
    # Not `contract.rpcs()`, which would load every proto into this small process.
    name = path.removeprefix("/").replace("/", ".")
    return contract.describe(descriptor_pool.Default().FindMethodByName(name))
