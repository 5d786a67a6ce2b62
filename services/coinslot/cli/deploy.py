"""Commands that a deployment runs: `serve`, `migrate`, `secrets` and `gateway render`."""

import asyncio
import contextlib
import resource
import secrets
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from coinslot.chassis.errors import SetupError
from coinslot.chassis.registry import SERVICES, WITH_WORKERS
from coinslot.console import CONSOLE

app = typer.Typer()
gateway = typer.Typer(help="The Envoy gateway.", no_args_is_help=True)
app.add_typer(gateway, name="gateway")

_NAMES = ", ".join(SERVICES)


class Role(StrEnum):
    API = "api"
    WORKER = "worker"


def known_service(service: str) -> str:
    name = service.strip().lower().replace("_", "-")
    if name not in SERVICES:
        raise SetupError(f"There is no service named {service!r}. Choose from: {_NAMES}.")
    return name


@app.command()
def serve(
    service: Annotated[str, typer.Argument(help=f"One of: {_NAMES}, {CONSOLE}.")],
    role: Annotated[
        Role, typer.Option(help="media-worker runs its jobs in workers.", case_sensitive=False)
    ] = Role.API,
) -> None:
    """Run one service, or the console, until SIGTERM."""
    if service.strip().lower() == CONSOLE and role is Role.API:
        _serve_console()
    else:
        _serve_service(service, role)


def _serve_console() -> None:
    import uvloop

    from coinslot.chassis import settings
    from coinslot.chassis.telemetry import logs, metrics
    from coinslot.console.app import serve_until_signalled
    from coinslot.console.settings import ConsoleSettings

    values = settings.load(ConsoleSettings)
    logs.configure(CONSOLE, values.log_level)
    metrics.configure(CONSOLE, values.metrics_listen)
    uvloop.run(serve_until_signalled(values))


def _serve_service(service: str, role: Role) -> None:
    import uvloop

    from coinslot.chassis import host, settings
    from coinslot.chassis.telemetry import logs, metrics, tracing

    name, worker = known_service(service), role is Role.WORKER
    if worker and name not in WITH_WORKERS:
        raise SetupError(f"{name} has no worker role.")
    chosen = host.find_service(name, worker=worker)
    values = settings.load(chosen.settings)
    process = f"{name}.worker" if worker else name
    logs.configure(process, values.log_level)
    tracing.configure(process)
    metrics.configure(process, values.metrics_listen)
    # Many machines start a process with 1,024 descriptors, and allow it far more for the asking.
    with contextlib.suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    uvloop.run(host.serve_until_signalled(chosen, values))


@app.command()
def migrate(
    services: Annotated[list[str] | None, typer.Argument(help="Only these.")] = None,
) -> None:
    """Bring each service's schema in COINSLOT_DATABASE_URL up to date."""
    from coinslot.chassis import settings
    from coinslot.chassis.db import schema

    url = settings.load(settings.DatabaseSettings).database_url.get_secret_value()
    for service in [known_service(name) for name in services or SERVICES]:
        asyncio.run(schema.migrate(url, service))
        typer.echo(f"{service} is up to date.")


@app.command("secrets")
def print_secrets() -> None:
    """Print new keys for production, for Compose's `.env` or `kubectl --from-env-file`."""
    from coinslot.chassis import settings
    from coinslot.chassis.security import credentials

    keys = {name: credentials.generate() for name in (*SERVICES, credentials.OPERATOR)}
    public = {name: credentials.public_half(key) for name, key in keys.items()}
    typer.echo(f"COINSLOT_SERVICE_PUBLIC_KEYS={settings.joined(public)}")
    typer.echo(f"COINSLOT_SECRET_KEY={secrets.token_hex()}")
    typer.echo("# Each service gets its own, and no other, as COINSLOT_SERVICE_KEY.")
    for name, key in keys.items():
        typer.echo(f"{credentials.variable_of(name)}={key}")


@gateway.command()
def render(folder: Annotated[Path, typer.Argument(help="Envoy must see it at this path.")]) -> None:
    """Write Envoy's configuration and the files that it needs, and print the file's path."""
    from coinslot.chassis import settings
    from coinslot.gateway import render
    from coinslot.gateway.settings import GatewaySettings

    try:
        typer.echo(render.render(settings.load(GatewaySettings), folder))
    except OSError as error:
        raise SetupError(f"Can't write to {folder}: {error.strerror}.") from None
