import asyncio
import json
import re

import pytest
from typer.testing import CliRunner

from coinslot.cli import app
from coinslot.cli.admin.logins import Logins
from tests.entitlement.world import billing
from tests.stack import ok


@pytest.fixture
def run(stack, admin, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    Logins().keep(stack.gateway.url, "root@example.com", admin.token)

    async def invoke(line):
        arguments = ["admin", *line.split(), "--url", stack.gateway.url]
        result = await asyncio.to_thread(CliRunner().invoke, app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return invoke


async def test_tiers_and_plan_requests_from_a_terminal(run, user):
    grant = json.loads(await run(f"tiers grant {user.id} viral --days 3 --json"))["grant"]
    assert re.search(rf"{grant['id']} +viral +admin", await run(f"tiers show {user.id}"))
    await run(f"tiers revoke {user.id} {grant['id']}")

    for tier, decision in [("hobby", "approve --reason purchase"), ("viral", "reject --note No")]:
        asked = ok(await user.post("/api/v1/plan-requests", json={"tier": tier}))["request"]["id"]
        assert asked in await run("plan-requests list --status pending")
        await run(f"plan-requests {decision} {asked}")
    shown = await billing(user)
    assert (shown["tier"], shown["reasons"]) == ("hobby", ["purchase"])


async def test_the_beta_and_flags_from_a_terminal(run, user, admin, tmp_path):
    assert await run(f"beta grant {user.id}") == "Granted.\n"
    assert "0 of 240 ai_minutes" in await run("beta list")
    assert await run(f"beta revoke {user.id}") == "Revoked.\n"
    (tmp_path / "ids").write_text(f"{user.id}\n{admin.id}\n")
    assert json.loads(await run(f"beta bulk-grant {tmp_path / 'ids'} --json"))["granted"] == 2
    assert await run("beta invite new@example.com") == "An invitation is on its way.\n"

    await run("flags set new.editor --off --days 1")
    await run("flags set new.editor --on --percentage 0 --forever")
    assert re.search(r"new.editor +yes +0 +-", await run("flags list"))
    await run(f"flags allow new.editor {user.id} {admin.id}")
    await run(f"flags disallow new.editor {admin.id}")
    assert (await run("flags users new.editor")).splitlines() == ["USER ID", user.id]
    await run("flags delete new.editor")
    assert await run("flags list") == "No flags.\n"
