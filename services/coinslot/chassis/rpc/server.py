"""A service's gRPC server, with health and reflection."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from coinslot.chassis import contract
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security.tls import Tls
from coinslot.chassis.settings import ServiceSettings

# The health service's name for "the process answers". The empty name also needs the database.
LIVENESS = "liveness"
# Its name for "nothing is wrong", which `/readyz` asks and routing doesn't. The reply's trailers
# have a `FAULT` for each thing that is wrong.
FAULTLESS = "faultless"
FAULT = "coinslot-fault-bin"

_OPTIONS = (
    ("grpc.max_receive_message_length", contract.MAX_MESSAGE_BYTES),
    ("grpc.max_metadata_size", 4 * 1024 * contract.MAX_HEADER_KIB),
    # Clients look a name up again only when a connection ends, and so find new replicas. Calls
    # under way go on.
    ("grpc.max_connection_age_ms", 120_000),
    # With it, a second process would bind the same port and silently take half of the calls.
    ("grpc.so_reuseport", 0),
    # Left to size its own window, gRPC can read over 100 MB of an upload ahead of its handler.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 1024**2),
)
_Status = health_pb2.HealthCheckResponse
_GATEWAY_AGENT = ("user-agent", "Envoy/HC")


class _Health(health.aio.HealthServicer):
    def __init__(self) -> None:
        super().__init__()
        self.gateway_listeners: list[Callable[[], None]] = []
        self.faults: Sequence[str] = ()

    async def Check(self, request: health_pb2.HealthCheckRequest, context: Any) -> Any:  # noqa: N802
        if request.service == FAULTLESS:
            context.set_trailing_metadata([(FAULT, fault.encode()) for fault in self.faults])
        elif self.gateway_listeners and _GATEWAY_AGENT in tuple(context.invocation_metadata()):
            for listener in self.gateway_listeners:
                listener()
        return await super().Check(request, context)


class Server:
    def __init__(self, settings: ServiceSettings, tls: Tls | None) -> None:
        self._settings = settings
        self._tls = tls
        self._server = grpc.aio.server(options=_OPTIONS)
        # Kubernetes' probes don't speak TLS, so they get a port that serves nothing else.
        self._probes = grpc.aio.server(options=_OPTIONS) if settings.probe_listen else None
        self._health = _Health()
        self._names: list[str] = []

    def add(self, name: str, handlers: Mapping[str, "grpc.RpcMethodHandler[bytes, bytes]"]) -> None:
        generic = grpc.method_handlers_generic_handler(name, dict(handlers))
        self._server.add_generic_rpc_handlers([generic])
        self._names.append(name)

    def on_gateway_check(self, listener: Callable[[], None]) -> None:
        self._health.gateway_listeners.append(listener)

    async def start(self) -> None:
        await self._health.set(LIVENESS, _Status.SERVING)
        reflection.enable_server_reflection(
            [*self._names, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server
        )
        await self._listen(self._server, "COINSLOT_LISTEN", self._settings.listen, self._tls)
        if self._probes:
            await self._listen(self._probes, "COINSLOT_PROBE_LISTEN", self._settings.probe_listen)

    async def report(self, *, healthy: bool, faults: Sequence[str] = ()) -> None:
        self._health.faults = faults
        faultless = healthy and not faults
        await self._health.set(FAULTLESS, _Status.SERVING if faultless else _Status.NOT_SERVING)
        for name in ("", *self._names):
            await self._health.set(name, _Status.SERVING if healthy else _Status.NOT_SERVING)

    async def stop(self) -> None:
        """Refuse new calls, and give those under way time to finish."""
        await self._health.enter_graceful_shutdown()
        await self._server.stop(self._settings.drain_seconds)
        if self._probes:
            await self._probes.stop(None)

    async def _listen(
        self, server: grpc.aio.Server, setting: str, address: str, tls: Tls | None = None
    ) -> None:
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        try:
            if tls:
                server.add_secure_port(address, tls.for_server())
            else:
                server.add_insecure_port(address)
        except RuntimeError:
            files = " with the files in COINSLOT_TLS_DIR" if tls else ""
            raise SetupError(f"{setting}: can't listen on {address}{files}.") from None
        await server.start()
