"""The ways of logging in to NATS, each against a real server."""

import asyncio
import json
from contextlib import asynccontextmanager
from urllib.parse import quote

import nats
import nats.errors
import pytest

from coinslot.chassis.errors import SetupError
from coinslot.chassis.events.bus import Bus
from coinslot.local import wheels
from coinslot.local.ports import LOOPBACK, free_port, listens
from coinslot.local.supervisor import Child, Supervisor

SECRET = "p@ss/w:rd,#?%41 é"


@asynccontextmanager
async def nats_server(folder, **settings):
    port, config = free_port(), folder / "nats.conf"
    settings["listen"] = f"{LOOPBACK}:{port}"
    config.write_text(json.dumps(settings, indent=2, ensure_ascii=False))
    async with Supervisor(folder / "logs") as supervisor:
        child = Child("nats", [wheels.nats_server(), "--config", config])
        await supervisor.start(child, ready=lambda: listens(port))
        yield settings["listen"]


async def logs_in(bus):
    await asyncio.wait_for(bus.connect(), 10)
    connected = bus.client.is_connected
    await bus.close()
    return connected


@pytest.mark.server
@pytest.mark.parametrize("login", [{"user": "a@b", "password": SECRET}, {"token": SECRET}])
async def test_a_percent_encoded_login_is_decoded(tmp_path, login):
    async with nats_server(tmp_path, authorization=login) as address:
        url = f"nats://{':'.join(quote(part, safe='') for part in login.values())}@{address}"
        assert await logs_in(Bus(f"{url}, {url}", "auth"))


def test_a_file_without_credentials_is_named(tmp_path):
    file = tmp_path / "user.creds"
    with pytest.raises(SetupError, match="COINSLOT_NATS_CREDENTIALS_FILE: No such file"):
        Bus("nats://nats", "auth", file)
    file.write_bytes(b"\xff not credentials")
    with pytest.raises(SetupError, match="JWT and seed"):
        Bus("nats://nats", "auth", file)


async def test_the_embedded_server_lets_no_stranger_in(infrastructure):
    with pytest.raises(nats.errors.Error, match="Authorization Violation"):
        await nats.connect(infrastructure.nats_url.partition("@")[2], allow_reconnect=False)
