"""`coinslot init`, and the options of `coinslot up`."""

import os
import re
from ipaddress import ip_address
from pathlib import Path

import grpc
import pytest

from coinslot import catalog
from coinslot.api.entitlement.v1.entitlement_pb2 import GetEntitlementsRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.ledger.v1.ledger_pb2 import GetBalancesRequest
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import SetupError
from coinslot.chassis.rpc.client import Peers
from coinslot.chassis.security.credentials import OPERATOR, Credential
from coinslot.cli.init import init
from coinslot.local import env_file, ports
from coinslot.local.banner import banner
from coinslot.local.data_dir import DataDir
from coinslot.local.stack import RunningStack
from tests.processes import Up, coinslot
from tests.stack import ok

SETTINGS = """\
# A comment
COINSLOT_APP_NAME = "Café #1"

export coinslot_catalog=sub/c.toml  # beside this file
CHAT_KEY=a$b${HOME}=
"""


def test_init_writes_a_sound_catalog_and_overwrites_nothing(tmp_path):
    (tmp_path / ".gitignore").write_text("build/")
    init(tmp_path)
    found = catalog.load(Path(env_file.read(tmp_path / ".env")["COINSLOT_CATALOG"]))
    assert (found.modules, found.warnings) == (set(), [])
    assert {"build/", ".env", ".coinslot/"} < set((tmp_path / ".gitignore").read_text().split())

    (tmp_path / "backend.py").write_text("mine")
    (tmp_path / ".env").unlink()
    with pytest.raises(SetupError, match=r"already has catalog\.toml, backend\.py"):
        init(tmp_path)
    assert ((tmp_path / "backend.py").read_text(), (tmp_path / ".env").exists()) == ("mine", False)
    with pytest.raises(SetupError, match="Can't write to"):
        init(tmp_path / "backend.py")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_env_file_is_read_as_it_was_meant_and_the_shell_wins(tmp_path, monkeypatch, encoding):
    (tmp_path / "e").write_bytes(SETTINGS.replace("\n", "\r\n").encode(encoding))
    meant = {"COINSLOT_CATALOG": str(tmp_path / "sub/c.toml"), "CHAT_KEY": "a$b${HOME}="}
    assert env_file.read(tmp_path / "e") == meant | {"COINSLOT_APP_NAME": "Café #1"}
    monkeypatch.setattr(os, "environ", {"COINSLOT_APP_NAME": "Shell", "CHAT_KEY": ""})
    (tmp_path / "later").write_text("CHAT_KEY=other")
    env_file.apply([tmp_path / "e", tmp_path / "later"])
    assert os.environ == meant | {"COINSLOT_APP_NAME": "Shell"}


@pytest.mark.parametrize("line", ["KEY: hush", "hush", 'KEY="hush', "\u200bKEY=hush", "KEY=hush\0"])
def test_a_bad_line_is_named_and_not_quoted(tmp_path, line):
    (tmp_path / "e").write_text(f"A=1\n\n\n{line}\n")
    with pytest.raises(SetupError, match="line 4 is not NAME=value") as refusal:
        env_file.read(tmp_path / "e")
    assert "hush" not in str(refusal.value).removeprefix(str(tmp_path))


def test_an_env_file_is_read_unasked_only_beside_a_catalog(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(".env").touch()
    assert env_file.files() == []
    Path("catalog.toml").touch()
    assert env_file.files(Path("named")) == [Path("named"), Path(".env")]


async def test_the_operators_commands_use_the_folders_own_catalog(tmp_path):
    init(tmp_path)
    status, output = await coinslot("catalog", "check", cwd=tmp_path)
    assert (status, "Tiers: basic < pro" in output) == (0, True)


@pytest.mark.parametrize(
    ("host", "development", "warned"),
    [("127.0.0.1", True, False), ("0.0.0.0", True, True), ("0.0.0.0", False, False)],
)
def test_the_banner_warns_of_open_sign_in_and_suggests_only_what_works(host, development, warned):
    url = "http://127.0.0.1:8000"
    stack = RunningStack(url, url, ip_address(host), None, catalog.load(), development)
    text = banner(stack, Path("logs"), [])
    assert ("Anyone on that network can sign in" in text) == warned
    for suggestion in ("mock-login", "test-purchases", "coinslot demo", "--video", "--seed"):
        assert (suggestion in text) == development
    assert f"{url}/console" in text
    assert "coinslot admin create" in text


def test_a_port_is_kept_between_starts_unless_it_is_taken(tmp_path):
    data = DataDir(tmp_path)
    assert data.port("grpc", lambda last: last or 1234) == data.port("grpc", int) == 1234
    taken = data.port("other", ports.free_port)
    assert data.port("other", ports.free_port) != taken


@pytest.mark.server
@pytest.mark.parametrize(
    ("options", "named"),
    [
        (["--host", "my laptop"], "--host must be an IP address"),
        (["--env-file", "absent.env"], "absent.env: No such file"),
        (["--grpc-port", "{port}"], "--grpc-port must differ"),
    ],
)
async def test_a_bad_option_is_one_clear_line(tmp_path, options, named):
    port = ports.free_port()
    given = [option.format(port=port) for option in options]
    status, output = await coinslot("up", "--port", port, *given, cwd=tmp_path)
    assert (status, output.count("\n"), named in output) == (1, 1, True), output


@pytest.mark.long
async def test_up_takes_a_host_an_env_file_and_one_port_for_every_grpc_service(tmp_path):
    init(tmp_path / "shop")
    grpc_port = ports.free_port()
    options = ["--env-file", "shop/.env", "--grpc-port", str(grpc_port)]
    async with Up(tmp_path / "data", options=options, host="127.0.0.2") as up:
        printed = (await up.process.stdout.readuntil(b"Ctrl-C")).decode()
        address = re.search(r"gRPC +(\S+)", printed)[1]
        assert address == f"127.0.0.1:{grpc_port}"
        assert not await ports.listens(up.port)
        user = await up.sign_in()
        reply = await user.get("/api/v1/credits", {"origin": "http://localhost:5173"})
        assert ok(reply)["credits"][0]["unit"] == "credits"
        assert reply.headers["access-control-allow-origin"] == "http://localhost:5173"

        credential = Credential(OPERATOR, up.environment["COINSLOT_SERVICE_KEY"], Clock())
        peers, asking = (
            Peers(lambda _: address, credential),
            GetEntitlementsRequest(user_id=user.id),
        )
        held = await peers.stub(EntitlementServiceStub).GetEntitlements(asking)
        read = await peers.stub(LedgerServiceStub).GetBalances(GetBalancesRequest(user_id=user.id))
        await peers.close()
        assert (held.tier, read.balances[0].available_milli) == ("basic", 20_000)
        async with grpc.aio.insecure_channel(address) as stranger:
            with pytest.raises(grpc.RpcError) as refusal:
                await EntitlementServiceStub(stranger).GetEntitlements(asking)
        assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED
