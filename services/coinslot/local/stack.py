"""The whole product on one machine, each part in a process of its own."""

import json
import os
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace

from coinslot import catalog
from coinslot.chassis import registry, settings
from coinslot.chassis.security import credentials
from coinslot.gateway.settings import GatewaySettings
from coinslot.local import envoy, jetstream, postgres
from coinslot.local.data_dir import DataDir
from coinslot.local.ports import LOOPBACK, answers, free_port, require_free
from coinslot.local.supervisor import Child, Supervisor

# -P keeps the working directory's files from shadowing modules.
_PYTHON = (sys.executable, "-P", "-m")


def _given(name: str) -> str:
    return os.environ.get(name, "").strip()


@asynccontextmanager
async def running(data: DataDir, port: int, report: Callable[[str], object]) -> AsyncIterator[str]:
    """A ready stack's URL. What the environment already names is used, and not embedded."""
    url = f"http://{LOOPBACK}:{port}"
    addresses = {name: f"{LOOPBACK}:{free_port()}" for name in registry.SERVICES}
    gateway = settings.load(
        GatewaySettings,
        mode=_given("COINSLOT_MODE") or "development",
        gateway_listen=f"{LOOPBACK}:{port}",
        addresses=addresses,
    )
    catalog.load(gateway.catalog)
    with data.locked(), ExitStack() as cleanup:
        require_free(port)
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
            if gateway.development and not _given("COINSLOT_GPU_URL"):
                env |= await _start_simulator(supervisor, data)
            await supervisor.run(Child("migrate", [*_PYTHON, "coinslot", "migrate"], env))
            own_keys = {credentials.variable_of(name): key for name, key in keys.items()}
            data.publish(env | own_keys | {"COINSLOT_SERVICE_KEY": keys[credentials.OPERATOR]})

            # The gateway starts first so that it stops last, and carries the replies of a drain.
            await supervisor.start(
                envoy.child(gateway, data.gateway), ready=lambda: answers(port, "/healthz")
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
            ]
            children = _with_own_metrics([*services, *workers], data, gateway.metrics_listen)
            await supervisor.start(*children, ready=lambda: answers(port, "/readyz"))
            yield url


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
    port = free_port()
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
