"""The whole product on one machine, each part in a process of its own."""

import json
import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address

from coinslot.catalog import Catalog, Module, load
from coinslot.chassis import registry, settings
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security import credentials
from coinslot.console import CONSOLE, CONSOLE_PATH
from coinslot.gateway.render import Address
from coinslot.gateway.settings import GatewaySettings
from coinslot.local import envoy, jetstream, postgres, simulated_catalog, wheels
from coinslot.local.data_dir import DataDir
from coinslot.local.ports import LOOPBACK, answers, free_port, require_free
from coinslot.local.supervisor import Child, Supervisor

# -P keeps the working directory's files from shadowing modules.
_PYTHON = (sys.executable, "-P", "-m")
_LOOPBACK = IPv4Address(LOOPBACK)
# The console is given no key, and no way to the database.
_FOR_CONSOLE = [
    f"COINSLOT_{name}" for name in ("MODE", "PUBLIC_URL", "ADDRESSES", "DRAIN_SECONDS", "CATALOG")
]


def _given(name: str) -> str:
    return os.environ.get(name, "").strip()


@dataclass(frozen=True)
class Listen:
    """Where a stack serves REST, and gRPC. gRPC stays on loopback, whatever the host."""

    port: int
    host: IPv4Address | IPv6Address = _LOOPBACK
    # Unset is the port of the last start, if it is free.
    grpc_port: int | None = None

    @property
    def own_host(self) -> str:
        """The address at which this machine reaches the gateway."""
        if self.host.is_unspecified:
            return LOOPBACK if self.host.version == 4 else "::1"
        return str(self.host)


@dataclass(frozen=True)
class RunningStack:
    url: str
    public_url: str
    host: IPv4Address | IPv6Address
    # None under mutual TLS, which a shared plain port would go around.
    grpc_address: str | None
    catalog: Catalog
    development: bool


@asynccontextmanager
async def running(
    data: DataDir, listen: Listen, report: Callable[[str], object], shared: Mapping[str, str] = {}
) -> AsyncIterator[RunningStack]:
    """A ready stack. What the environment already names is used, and not embedded.

    `shared` are more variables for the other commands that work on this stack.
    """
    url = f"http://{_joined(listen.own_host, listen.port)}"
    addresses = {name: f"{LOOPBACK}:{free_port()}" for name in (*registry.SERVICES, CONSOLE)}
    gateway = settings.load(
        GatewaySettings,
        mode=_given("COINSLOT_MODE") or "development",
        gateway_listen=_joined(str(listen.host), listen.port),
        addresses=addresses,
    )
    catalog = load(gateway.catalog)
    if Module.EDITOR in catalog.modules:
        wheels.require_media()

    def gateway_answers(*paths: str) -> Callable[[], Awaitable[bool]]:
        async def ready() -> bool:
            return all([await answers(listen.port, path, listen.own_host) for path in paths])

        return ready

    with data.locked(), ExitStack() as cleanup:
        require_free(listen.port, str(listen.host))
        grpc = _grpc_address(listen, data, gateway)
        async with Supervisor(data.logs, report) as supervisor:
            keys = {
                name: data.secret(f"service_key.{name}", credentials.generate)
                for name in (*registry.SERVICES, credentials.OPERATOR)
            }
            env = {
                "COINSLOT_MODE": gateway.mode,
                "COINSLOT_PUBLIC_URL": _given("COINSLOT_PUBLIC_URL") or url,
                "COINSLOT_ADDRESSES": settings.joined(addresses),
                "COINSLOT_SERVICE_PUBLIC_KEYS": settings.joined(
                    {name: credentials.public_half(key) for name, key in keys.items()}
                ),
                "COINSLOT_SECRET_KEY": _given("COINSLOT_SECRET_KEY") or data.secret("secret_key"),
                "COINSLOT_DRAIN_SECONDS": _given("COINSLOT_DRAIN_SECONDS") or "3",
                "COINSLOT_MAIL_DIR": _given("COINSLOT_MAIL_DIR") or str(data.mail),
                "COINSLOT_STORAGE_DIR": _given("COINSLOT_STORAGE_DIR") or str(data.media),
                "COINSLOT_SCRATCH_DIR": _given("COINSLOT_SCRATCH_DIR") or str(data.scratch),
                "COINSLOT_DATABASE_URL": _given("COINSLOT_DATABASE_URL")
                or await postgres.start(
                    supervisor, cleanup, data.postgres, data.secret("postgres")
                ),
                "COINSLOT_NATS_URL": _given("COINSLOT_NATS_URL")
                or await jetstream.start(supervisor, data.nats, data.secret("nats")),
            }
            for name in ("COINSLOT_SCHEMA_PREFIX", "COINSLOT_NATS_CREDENTIALS_FILE"):
                if _given(name):
                    env[name] = _given(name)
            if gateway.catalog:
                env["COINSLOT_CATALOG"] = str(gateway.catalog.absolute())
            simulated = gateway.development and not _given("COINSLOT_GPU_URL")
            if simulated and Module.JAM in catalog.modules:
                env |= await _start_simulator(supervisor, data)
                if not gateway.catalog:
                    file = data.simulated_catalog
                    file.write_text(simulated_catalog.text_for(env["COINSLOT_GPU_URL"]))
                    env["COINSLOT_CATALOG"], catalog = str(file), load(file)
            await supervisor.run(Child("migrate", [*_PYTHON, "coinslot", "migrate"], env))
            own_keys = {credentials.variable_of(name): key for name, key in keys.items()}
            own_keys["COINSLOT_SERVICE_KEY"] = keys[credentials.OPERATOR]
            data.publish({**shared, **env, **own_keys})

            # The gateway starts first so that it stops last, and carries the replies of a drain.
            await supervisor.start(
                envoy.child(gateway, data.gateway, grpc=grpc), ready=gateway_answers("/healthz")
            )
            services = [
                Child(
                    name,
                    [*_PYTHON, "coinslot", "serve", name],
                    env | {"COINSLOT_LISTEN": addresses[name], "COINSLOT_SERVICE_KEY": keys[name]},
                )
                for name in registry.SERVICES
            ]
            workers = [
                Child(
                    f"{name}.worker",
                    [*_PYTHON, "coinslot", "serve", name, "--role", "worker"],
                    env | {"COINSLOT_LISTEN": f"{LOOPBACK}:0", "COINSLOT_SERVICE_KEY": keys[name]},
                )
                for name in registry.WITH_WORKERS
                if catalog.runs_jobs
            ]
            console = Child(
                CONSOLE,
                [*_PYTHON, "coinslot", "serve", CONSOLE],
                {name: env[name] for name in _FOR_CONSOLE if name in env}
                | {"COINSLOT_LISTEN": addresses[CONSOLE]},
            )
            await supervisor.start(
                *_with_own_metrics([*services, *workers, console], data, gateway.metrics_listen),
                ready=gateway_answers("/readyz", f"{CONSOLE_PATH}/sign-in"),
            )
            yield RunningStack(
                url,
                env["COINSLOT_PUBLIC_URL"],
                listen.host,
                _joined(grpc.host, grpc.port) if grpc else None,
                catalog,
                gateway.development,
            )


def _joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _grpc_address(listen: Listen, data: DataDir, gateway: GatewaySettings) -> Address | None:
    if listen.grpc_port is None:
        return None if gateway.tls_dir else Address(LOOPBACK, data.port("grpc", free_port))
    if gateway.tls_dir:
        raise SetupError("--grpc-port has no TLS, so it can't be used with COINSLOT_TLS_DIR.")
    if listen.grpc_port == listen.port:
        raise SetupError("--grpc-port must differ from --port.")
    require_free(listen.grpc_port, option="--grpc-port")
    return Address(LOOPBACK, listen.grpc_port)


def _with_own_metrics(children: list[Child], data: DataDir, gateways: str) -> list[Child]:
    """The setting is the gateway's address. The others get a port each, listed for Prometheus."""
    if not gateways:
        return children
    targets = {child.name: f"{LOOPBACK}:{free_port()}" for child in children}
    listed = [
        {"targets": [address], "labels": {"component": name}}
        for name, address in ({"gateway": gateways} | targets).items()
    ]
    (data.path / "metrics.json").write_text(json.dumps(listed, indent=2))
    return [
        replace(child, env={**child.env, "COINSLOT_METRICS_LISTEN": targets[child.name]})
        for child in children
    ]


async def _start_simulator(supervisor: Supervisor, data: DataDir) -> dict[str, str]:
    # The same port at each start, because the webhook that `demo --seed` adds has it in its URL.
    port = data.port("simulator", free_port)
    env = {
        "COINSLOT_GPU_URL": f"http://{LOOPBACK}:{port}",
        "COINSLOT_GPU_API_KEY": _given("COINSLOT_GPU_API_KEY") or data.secret("gpu_api_key"),
    }
    command = [*_PYTHON, "coinslot.local.simulator", "--port", str(port)]
    await supervisor.start(
        Child("gpu-simulator", command, env), ready=lambda: answers(port, "/health")
    )
    return env


@asynccontextmanager
async def database_alone(data: DataDir) -> AsyncIterator[str]:
    """The URL of a stopped stack's database, which runs for as long as the block does."""
    with data.locked(), ExitStack() as cleanup:
        async with Supervisor(data.logs) as supervisor:
            yield await postgres.start(supervisor, cleanup, data.postgres, data.secret("postgres"))
