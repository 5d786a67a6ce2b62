"""Envoy from its wheel."""

from pathlib import Path

from coinslot.gateway.render import Address, render
from coinslot.gateway.settings import GatewaySettings
from coinslot.local import wheels
from coinslot.local.supervisor import Child

_LOG_FORMAT = '{"time": "%Y-%m-%dT%T.%e%z", "level": "%l", "service": "gateway", "message": "%j"}'


def child(
    settings: GatewaySettings, folder: Path, name: str = "gateway", grpc: Address | None = None
) -> Child:
    command = [
        *(str(wheels.envoy()), "--config-path", str(render(settings, folder, grpc))),
        # Hot restart claims a name that the whole machine shares, so a second stack would fail.
        "--disable-hot-restart",
        *("--concurrency", "1", "--file-flush-interval-msec", "200"),
        *("--log-level", "warning", "--log-format", _LOG_FORMAT),
    ]
    return Child(name, command)
