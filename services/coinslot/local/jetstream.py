"""NATS with JetStream from its wheel, on loopback and behind a password."""

import asyncio
import json
import shutil
from functools import partial
from pathlib import Path

import nats
import nats.errors

from coinslot.local import wheels
from coinslot.local.ports import LOOPBACK, free_port, listens
from coinslot.local.supervisor import Child, Supervisor

# NATS may lose its stream if it starts on a full disk, so it is restarted only with this much free.
_ROOM_BYTES = 8 * 1024**2
_SYSTEM_USER = "system"
# The health check also fails for a moment while a stream or a consumer is made or deleted.
_LOOKS, _SECONDS_BETWEEN_LOOKS = 4, 0.5


async def start(supervisor: Supervisor, folder: Path, password: str) -> str:
    """Start the server with its data in `folder`, and return its URL."""
    port = free_port()
    config = _configure(folder, port, password)
    child = Child(
        "nats",
        [wheels.nats_server(), "--config", config],
        needs_restart=partial(_lasting_failure, folder, port, password),
    )
    await supervisor.start(child, ready=lambda: listens(port))
    return f"nats://coinslot:{password}@{LOOPBACK}:{port}"


async def _lasting_failure(folder: Path, port: int, password: str) -> str | None:
    failure = await _write_failure(folder, port, password)
    for _ in range(_LOOKS - 1):
        if failure:
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
            failure = await _write_failure(folder, port, password)
    return failure


async def _write_failure(folder: Path, port: int, password: str) -> str | None:
    """After one failed write, a stream refuses all others until the server is restarted."""

    async def ignore(_: Exception) -> None:
        pass

    try:
        if shutil.disk_usage(folder).free < _ROOM_BYTES:
            return None
        async with await nats.connect(
            f"nats://{LOOPBACK}:{port}",
            user=_SYSTEM_USER,
            password=password,
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            error_cb=ignore,
        ) as client:
            reply = await client.request("$SYS.REQ.SERVER.PING.HEALTHZ", timeout=2)
    except (nats.errors.Error, OSError):
        return None
    error = json.loads(reply.data).get("data", {}).get("error")
    return f"stores no events ({error})" if error else None


def _configure(folder: Path, port: int, password: str) -> Path:
    # A file, because every user can read a command line.
    folder.mkdir(mode=0o700, exist_ok=True)
    settings = {
        "listen": f"{LOOPBACK}:{port}",
        # Left unset, the limit is a share of the space that is free at the start. A server that
        # started on a full disk would then refuse events for good.
        "jetstream": {"store_dir": str(folder), "max_file_store": 1024**4},
        "authorization": {"users": [{"user": "coinslot", "password": password}]},
        "accounts": {"$SYS": {"users": [{"user": _SYSTEM_USER, "password": password}]}},
    }
    config = folder / "nats.conf"
    config.write_text(json.dumps(settings, indent=2, ensure_ascii=False))
    return config
