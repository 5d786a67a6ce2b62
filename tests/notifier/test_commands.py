import asyncio
import json

import pytest
from typer.testing import CliRunner

from coinslot import cli
from coinslot.cli.admin.logins import Logins
from tests.notifier.client import known_user, open_conversation, subscriber


@pytest.fixture
async def admin(stack, tmp_path, monkeypatch):
    """Runs `coinslot admin …`, logged in, and returns what it printed."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    Logins().keep(stack.gateway.url, "admin@example.com", (await stack.sign_in_admin()).token)

    async def run(*arguments):
        result = await asyncio.to_thread(
            CliRunner().invoke, cli.app, ["admin", *arguments], catch_exceptions=False
        )
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


async def test_notifications_are_sent_listed_and_withdrawn_from_a_terminal(stack, admin):
    user = await known_user(stack)
    sent = json.loads(await admin("notifications", "send", "News", "--everyone", "--json"))
    await admin("notifications", "send", "Hello", "You", "--user", user.id)
    listed = await admin("notifications", "list", "--user", user.id)
    assert [line.split()[-1] for line in listed.splitlines()] == ["TITLE", "Hello", "News"]
    await admin("notifications", "withdraw", sent["notification"]["id"])
    assert await admin("notifications", "list") == "No notifications.\n"


async def test_support_is_answered_from_a_terminal_that_users_text_cannot_steer(stack, admin):
    opened = await open_conversation(await subscriber(stack), "\x1b[2JHelp", "A\nauthor  admin\x07")
    assert "\\x1b[2JHelp" in await admin("support", "list", "--unanswered")
    await admin("support", "reply", opened["id"], "Fixed")
    shown = await admin("support", "show", opened["id"])
    assert "\n    A\n    author  admin\\x07\n" in shown
    assert shown.endswith("    Fixed\n")
    await admin("support", "close", opened["id"])
    assert await admin("support", "list") == "No conversations.\n"
    assert opened["id"] in await admin("support", "list", "--closed")
    reopened = json.loads(await admin("support", "reopen", opened["id"], "--json"))
    assert reopened["conversation"]["status"] == "open"
