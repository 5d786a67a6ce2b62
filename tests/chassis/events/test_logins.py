"""The ways of logging in to NATS, each against a real server."""

import asyncio
import base64
import json
import os
from contextlib import asynccontextmanager
from urllib.parse import quote

import nats
import nats.errors
import nkeys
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


def key_pair(prefix):
    return nkeys.from_seed(nkeys.encode_seed(os.urandom(32), prefix))


def token(issuer, subject, kind, **claims):
    """A JWT in NATS's own dialect, as its `nsc` program makes them."""

    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    body = {
        "iss": issuer.public_key.decode(),
        "sub": subject.public_key.decode(),
        "nats": {"type": kind, "version": 2, **claims},
    }
    header = {"typ": "JWT", "alg": "ed25519-nkey"}
    signed = b".".join(encoded(json.dumps(part).encode()) for part in (header, body))
    return (signed + b"." + encoded(issuer.sign(signed))).decode()


@pytest.mark.server
async def test_a_credentials_file_logs_in_whatever_its_line_ends(tmp_path):
    prefixes = (nkeys.PREFIX_BYTE_OPERATOR, nkeys.PREFIX_BYTE_ACCOUNT, nkeys.PREFIX_BYTE_USER)
    operator, account, user = map(key_pair, prefixes)
    unlimited = {"subs": -1, "data": -1, "payload": -1}
    account_token = token(operator, account, "account", limits=unlimited | {"conn": -1})
    lines = [
        "-----BEGIN NATS USER JWT-----",
        token(account, user, "user", **unlimited),
        "------END NATS USER JWT------",
        "-----BEGIN USER NKEY SEED-----",
        user.seed.decode(),
        "------END USER NKEY SEED------",
    ]
    async with nats_server(
        tmp_path,
        operator=token(operator, operator, "operator"),
        resolver="MEMORY",
        resolver_preload={account.public_key.decode(): account_token},
    ) as address:
        with pytest.raises(nats.errors.Error, match="Authorization Violation"):
            await nats.connect(address, allow_reconnect=False)
        for end in ("\n", "\r\n"):
            (file := tmp_path / "user.creds").write_bytes(end.join(lines).encode())
            assert await logs_in(Bus(f"nats://{address}", "auth", file))


def test_a_file_without_credentials_is_named(tmp_path):
    file = tmp_path / "user.creds"
    with pytest.raises(SetupError, match="COINSLOT_NATS_CREDENTIALS_FILE: No such file"):
        Bus("nats://nats", "auth", file)
    file.write_bytes(b"\xff not credentials")
    with pytest.raises(SetupError, match="JWT and seed"):
        Bus("nats://nats", "auth", file)


@pytest.mark.long
async def test_the_embedded_server_lets_no_stranger_in(infrastructure):
    with pytest.raises(nats.errors.Error, match="Authorization Violation"):
        await nats.connect(infrastructure.nats_url.partition("@")[2], allow_reconnect=False)
