"""NATS with JetStream from its wheel, on loopback and behind a password."""

import json
from pathlib import Path

from coinslot.local import wheels
from coinslot.local.ports import LOOPBACK, free_port, listens
from coinslot.local.supervisor import Child, Supervisor


async def start(supervisor: Supervisor, folder: Path, password: str) -> str:
    """Start the server with its data in `folder`, and return its URL."""
    port = free_port()
    config = _configure(folder, port, password)
    await supervisor.start(
        Child("nats", [wheels.nats_server(), "--config", config]), ready=lambda: listens(port)
    )
    return f"nats://coinslot:{password}@{LOOPBACK}:{port}"


def _configure(folder: Path, port: int, password: str) -> Path:
    # A file, because every user can read a command line.
    folder.mkdir(mode=0o700, exist_ok=True)
    settings = {
        "listen": f"{LOOPBACK}:{port}",
        "jetstream": {"store_dir": str(folder)},
        "authorization": {"user": "coinslot", "password": password},
    }
    config = folder / "nats.conf"
    config.write_text(json.dumps(settings, indent=2, ensure_ascii=False))
    return config
