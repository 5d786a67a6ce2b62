"""`coinslot admin`, run in a thread against the stack. Two tests run the real program."""

import asyncio
import json
import stat
from asyncio.subprocess import PIPE

import pytest
from typer.testing import CliRunner

from coinslot.api.ledger.v1.ledger_pb2 import DebitRequest
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.errors import Error, SetupError
from coinslot.cli import app
from coinslot.cli.admin import output
from coinslot.local.data_dir import DataDir
from coinslot.local.ports import LOOPBACK, free_port
from coinslot.local.stack import database_alone
from tests.clock import eventually
from tests.processes import COINSLOT, coinslot

ROOT = "root@example.com"
PASSWORD = " ein größeres Paßwort "


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    return tmp_path / "coinslot" / "admin.json"


async def admin(*arguments, stdin=""):
    """What the command prints. A failure is raised."""
    words = ["admin", *map(str, arguments)]
    result = await asyncio.to_thread(CliRunner().invoke, app, words, stdin, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


async def as_json(*arguments):
    return json.loads(await admin(*arguments, "--json"))


@pytest.fixture
async def root(stack, monkeypatch):
    monkeypatch.setenv("COINSLOT_DATABASE_URL", stack.database_url)
    await admin("create", f" {ROOT.upper()}", stdin=f"\ufeff{PASSWORD}\r\n")
    await admin("login", ROOT, "--url", f"{stack.gateway.url}/", stdin=PASSWORD)


async def test_create_refuses_bad_input_and_replaces_a_password_only_when_told(root):
    for email, password, cause in [
        ("root", PASSWORD, "email"),
        ("new@example.com", "eleven char", "12 to 256"),
        ("new@example.com", "", "needs a password"),
        (ROOT, "another password", "--replace"),
    ]:
        with pytest.raises((Error, SetupError), match=cause):
            await admin("create", email, stdin=password)
    await admin("create", ROOT, "--replace", stdin="another password")
    with pytest.raises(SetupError, match="WRONG_PASSWORD"):
        await admin("login", ROOT, stdin=PASSWORD)
    await admin("login", ROOT, stdin="another password")
    await admin("create", "new@example.com", stdin=PASSWORD)
    [_, new] = (await as_json("administrators", "list"))["administrators"]
    await admin("administrators", "remove", new["id"])
    assert "new@" not in await admin("administrators", "list")


async def test_the_token_is_private_goes_only_to_its_gateway_and_ends_at_logout(stack, root, cache):
    assert stat.S_IMODE(cache.stat().st_mode) == 0o600
    assert "Paßwort" not in str(json.loads(cache.read_text()))
    nowhere = f"http://{LOOPBACK}:{free_port()}"
    with pytest.raises(SetupError, match="Not logged in"):
        await admin("users", "search", "--url", nowhere)
    with pytest.raises(SetupError, match="No answer from"):
        await admin("login", ROOT, "--url", nowhere, stdin=PASSWORD)
    await admin("logout")
    assert await stack.sql("auth", "SELECT FROM sign_ins") == []
    cache.write_text("not JSON")
    with pytest.raises(SetupError, match="Not logged in"):
        await admin("users", "search", "--url", stack.gateway.url)


@pytest.mark.long
async def test_users_are_found_and_suspended_with_the_password_asked_for_when_stale(stack, root):
    ada = await stack.sign_in_at("/auth/signup", email="ada@example.com", password=PASSWORD)
    heading, line = (await admin("users", "search", "ada")).splitlines()
    assert line.split()[:5] == [ada.id, "ada@example.com", "no", "password", "active"]
    assert heading.index("STATE") == line.index("active")
    assert await admin("users", "search", "--suspended") == "No users.\n"

    stack.clock.advance(minutes=5)
    suspend = ["users", "suspend", ada.id, "--reason", "spam"]
    with pytest.raises(SetupError, match="needs a password"):
        await admin(*suspend)
    await admin(*suspend, stdin=PASSWORD)
    assert "spam" in await admin("users", "show", ada.id)
    stack.clock.advance(hours=1)
    await admin("users", "reinstate", ada.id, stdin=PASSWORD)
    assert (await as_json("users", "show", ada.id))["user"]["state"] == "active"
    await admin("users", "delete", ada.id, "--reason", "asked & agreed")

    async def logged():
        query = ["audit", "& agreed", "--user", ada.id, "--admin", ROOT, "--since", "2020-01-01"]
        return "UserAdminService/DeleteUser" in await admin(*query)

    await eventually(logged)


async def test_credit_is_granted_once_for_a_key_and_a_charge_is_refunded(stack, root):
    ada = await stack.sign_in()
    grant = ["credit", "grant", ada.id, 1.5, "gpu_seconds", "--reason", "outage"]
    for _ in range(2):
        assert "has 601.5 gpu_seconds" in await admin(*grant, "--key", "ticket 7")
    assert "has 603 gpu_seconds" in await admin(*grant)
    with pytest.raises(SetupError, match="amount"):
        await admin("credit", "grant", ada.id, "nan", "gpu_seconds", "--reason", "typo")

    debit = DebitRequest(
        user_id=ada.id, unit="gpu_seconds", amount_milli=10_000, reason="ocr", idempotency_key="1"
    )
    await stack.stub(LedgerServiceStub).Debit(debit)
    history = await admin("credit", "history", ada.id, "--unit", "gpu_seconds", "--limit", 1)
    refund = ["credit", "refund", ada.id, history.split()[-1], "--reason", "no result"]
    assert await admin(*refund, "--amount", 4) == "Refunded 4. The user has 597 gpu_seconds.\n"
    assert "Refunded 6." in await admin(*refund)
    assert "corrected: 0" in await admin("credit", "rebuild", ada.id)
    assert "gpu_seconds 603 0 0" in " ".join((await admin("credit", "show", ada.id)).split())


async def test_credentials_limits_and_signing_keys(stack, root):
    rpc = "LedgerService/PlaceHold"
    assert rpc in await admin("credentials", "rpcs")
    secret = await admin(
        "credentials", "issue", "ocr\x1b[2J", "--rpc", rpc, "--expires", "2999-01-31"
    )
    await stack.sign_in_at("/auth/token", api_key=secret)
    listed = await admin("credentials", "list")
    assert "ocr\\x1b[2J" in listed
    assert "2999-01-31 00:00:00" in listed
    await admin("credentials", "revoke", listed.splitlines()[1].split()[0])
    assert (await as_json("credentials", "list"))["credentials"] == []
    for scopes in (["--scope", "usage", "--scope", "Grants"], ["--scope", "usage, grants"]):
        issued = await as_json("credentials", "issue", "shop", *scopes)
        assert issued["key"]["scopes"] == ["usage", "grants"]

    limit = ["--route", "GET /credits/balance", "--tier", "free"]
    await admin("rate-limits", "set", 30, *limit)
    assert (await admin("rate-limits", "list")).split()[-3:] == ["/credits/balance", "free", "30"]
    await admin("rate-limits", "clear", *limit)
    assert await admin("rate-limits", "list") == "No rate limits.\n"
    assert "POST /auth/login" in await admin("rate-limits", "list", "--defaults")

    assert "pending" not in await admin("signing-keys", "list")
    assert "pending" in await admin("signing-keys", "rotate")


async def test_dead_letters_are_listed_and_replayed_with_a_service_down(
    stack, root, infrastructure
):
    async def letters():
        return (await as_json("dead-letters", "list"))["dead_letters"]

    await infrastructure.nats.jetstream().publish("coinslot.events.auth.v1.AdminActed", b"\xff")
    await stack.stop("session-proxy")
    [letter] = await eventually(letters)
    assert letter["service"] == "auth"
    await admin("dead-letters", "replay", letter["id"])
    with pytest.raises(SetupError, match="no dead letter"):
        await admin("dead-letters", "replay", letter["id"])


def test_a_table_lines_up_wide_characters_and_keeps_each_row_on_its_line(capsys):
    rows = [{"name": "音楽", "amount": 1234567.5}, {"name": "a\nb\u202e", "amount": None}]
    output.table({"rows": rows}, "rows", ["name", "amount"])
    assert capsys.readouterr().out.splitlines() == [
        "NAME        AMOUNT",
        "音楽        1234567.5",
        "a\\nb\\u202e  -",
    ]


async def create_in(data_dir):
    process = await asyncio.create_subprocess_exec(
        COINSLOT, "admin", "create", ROOT, "--data-dir", data_dir, stdin=PIPE, stdout=PIPE
    )
    printed, _ = await process.communicate(f"{PASSWORD}\n".encode())
    assert (process.returncode, b"is an administrator" in printed) == (0, True)


async def test_create_works_on_a_running_local_stack(up):
    await create_in(up.data_dir)
    assert "for 30 min" in await admin("login", ROOT, "--url", up.url, stdin=PASSWORD)


@pytest.mark.server
@pytest.mark.long
async def test_create_works_on_a_stopped_local_stack(tmp_path):
    async with database_alone(DataDir(tmp_path / "data")) as url:
        assert (await coinslot("migrate", "auth", COINSLOT_DATABASE_URL=url))[0] == 0
    await create_in(tmp_path / "data")
