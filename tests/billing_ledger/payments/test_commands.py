import asyncio
import json

from typer.testing import CliRunner

from coinslot import cli
from coinslot.cli.admin.logins import Logins
from tests.billing_ledger.payments.market import WELCOME, seconds
from tests.stack import ok


async def test_the_inbox_and_codes_are_run_from_a_terminal(market, user, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    token = (await market.stack.sign_in_admin()).token
    Logins().keep(market.stack.gateway.url, "admin@example.com", token)

    async def admin(line, status=0):
        result = await asyncio.to_thread(CliRunner().invoke, cli.app, f"admin {line}")
        assert result.exit_code == status, result.output
        return result.output

    await market.submit(user, market.apple.buy("not_in_the_catalog"))
    [entry] = json.loads(await admin("payments list --status parked --json"))["entries"]
    assert "not_in_the_catalog" in await admin(f"payments show {entry['id']}")
    assert "It is parked. UNKNOWN_PRODUCT" in await admin(f"payments replay {entry['id']}", 1)
    assert "problem count  0" in await admin("payments reconciliation")

    assert "gpu_seconds=600" in await admin("credit-codes create 600", 2)
    made = json.loads(
        await admin("credit-codes create gpu_seconds=1.5 --expires 2999-01-01 --json")
    )
    ok(await user.post("/api/v1/credit-codes/redeem", json={"code": made["code"]}))
    assert await seconds(user) == WELCOME + 1.5
    assert "code" in await admin(f"payments purchases {user.id}")
    await admin(f"credit-codes end {made['id']}")
    assert "2999" not in await admin("credit-codes list")

    made = json.loads(await admin("promotion-codes create may --percent-off 20 --json"))
    await admin(f"promotion-codes end {made['id']}")
    assert (await admin("promotion-codes list")).splitlines()[1].split()[1:4] == ["MAY", "no", "20"]
