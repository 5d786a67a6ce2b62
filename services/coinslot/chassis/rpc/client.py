"""Calls to other services, through their generated stubs.

Each call carries the caller's credential, a deadline and the trace, and fails with an `Error`.
"""

from collections.abc import Awaitable, Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import grpc
from google.protobuf.message import Message

from coinslot.chassis import contract
from coinslot.chassis.errors import Error, Forbidden, Unauthenticated
from coinslot.chassis.rpc import statuses
from coinslot.chassis.rpc.call import REQUEST_ID
from coinslot.chassis.security.credentials import Credential
from coinslot.chassis.security.tls import NAME, Tls
from coinslot.chassis.telemetry import logs, tracing

Stub = TypeVar("Stub")

_CHANNEL_OPTIONS = (
    ("grpc.max_receive_message_length", contract.MAX_MESSAGE_BYTES),
    ("grpc.lb_policy_name", "round_robin"),
    # gRPC's own back-off grows to two minutes, long after a restarted peer is back.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.dns_min_time_between_resolutions_ms", 2000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
)


class CredentialRefused(Error):
    """Our credential was refused. That is a fault in the deployment, not in the user's token."""


def open_channel(address: str, tls: Tls | None) -> grpc.aio.Channel:
    if tls is None:
        return grpc.aio.insecure_channel(address, _CHANNEL_OPTIONS)
    options = (*_CHANNEL_OPTIONS, ("grpc.ssl_target_name_override", NAME))
    return grpc.aio.secure_channel(address, tls.for_client(), options)


class Peers:
    def __init__(
        self, address_of: Callable[[str], str], credential: Credential, tls: Tls | None = None
    ) -> None:
        self._address_of = address_of
        self._credential = credential
        self._tls = tls
        self._channels: dict[str, grpc.aio.Channel] = {}

    def stub(self, stub_type: Callable[[grpc.aio.Channel], Stub], service: str = "") -> Stub:
        """`service` chooses whom to call, for a gRPC service that every process serves."""
        # All that a stub asks of its channel is `unary_unary`.
        channel = SimpleNamespace(unary_unary=partial(self._method, service))
        return stub_type(cast(grpc.aio.Channel, channel))

    def _method(self, service: str, path: str, **codecs: Any) -> Callable[..., Awaitable[Message]]:
        rpc = contract.rpcs()[path.removeprefix("/")]
        callee = service or rpc.served_by
        send = self._channel(callee).unary_unary(path, **codecs)
        span_name = f"call.{rpc.short_name.replace('/', '.')}"

        async def call(request: Message, **options: Any) -> Message:
            with tracing.client_span(span_name, {"rpc.method": rpc.name}):
                metadata = (
                    ("authorization", f"Bearer {self._credential.token_for(callee)}"),
                    (REQUEST_ID, logs.support_id.get()),
                    *tracing.headers().items(),
                )
                options.setdefault("timeout", rpc.timeout_seconds)
                try:
                    return cast(Message, await send(request, metadata=metadata, **options))
                except grpc.aio.AioRpcError as failure:
                    error = statuses.from_wire(failure)
                    if isinstance(error, Unauthenticated) or error.code == Forbidden.code:
                        error = CredentialRefused(f"{rpc.name}: {error.code}")
                    raise error from None

        return call

    def _channel(self, service: str) -> grpc.aio.Channel:
        if service not in self._channels:
            address = self._address_of(service)
            self._channels[service] = open_channel(address, self._tls)
        return self._channels[service]

    async def close(self) -> None:
        for channel in self._channels.values():
            await channel.close()
