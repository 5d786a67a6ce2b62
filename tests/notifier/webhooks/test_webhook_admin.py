import asyncio
import json
from uuid import uuid4

import pytest
from standardwebhooks import Webhook
from typer.testing import CliRunner

from coinslot import cli
from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.cli.admin.logins import Logins
from tests.needs import SIGN_IN
from tests.notifier.webhooks.receiver import DELIVERIES, WEBHOOKS, Receiver
from tests.stack import ok, refusal

pytestmark = pytest.mark.services(*SIGN_IN, "notifier")


async def test_the_commands_add_an_endpoint_whose_requests_the_library_verifies(
    stack, site, admin, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    Logins().keep(stack.gateway.url, admin.name, admin.token)

    async def run(*arguments):
        result = await asyncio.to_thread(
            CliRunner().invoke, cli.app, ["admin", "webhooks", *arguments], catch_exceptions=False
        )
        assert result.exit_code == 0, result.output
        return result.stdout

    hook = Receiver(site, admin)
    added = json.loads(await run("add", f"{hook.url}?key=hush", "--type", "user.*", "--json"))
    hook.id = added["id"]
    user = await stack.sign_in()
    await user.sign_in()
    request = await hook.got(1)
    event = Webhook(added["secret"]).verify(request.body, request.headers)
    assert list(event) == ["type", "timestamp", "data"]
    assert (event["type"], event["data"]["user_id"]) == ("user.created", user.id)

    await hook.latest(status="delivered")
    assert "user.created, user.upgraded, user.merged, user.deleted" in await run("list")
    log = await run("deliveries", hook.id, "--status", "Delivered", "--user", user.id)
    [_, line] = log.splitlines()
    assert line.endswith("HTTP 204")
    rotated = json.loads(await run("rotate", hook.id, "--json"))
    assert await run("replay", line.split()[0]) == "Deliveries on their way: 1.\n"
    request = await hook.got(2)
    assert Webhook(rotated["secret"]).verify(request.body, request.headers) == event

    stored = await stack.sql("notifier", "SELECT sealed FROM webhook_secrets")
    assert not any(b"whsec_" in sealed for (sealed,) in stored)
    await run("remove", hook.id)
    assert (await run("list"), await run("deliveries")) == ("No webhooks.\n", "No deliveries.\n")
    audited = str(await stack.events(AdminActed))
    assert hook.id in audited
    assert "whsec_" not in audited
    assert "hush" not in audited


async def test_bad_requests_are_refused_with_their_cause(stack, site, admin):
    async def add(url, **fields):
        return await admin.post(WEBHOOKS, json={"url": url, **fields})

    for url in ("", "ftp://127.0.0.1/", "http://user:password@127.0.0.1/"):
        assert refusal(await add(url), 400).startswith("url must be an http or https URL")
    assert "user.made" in refusal(await add(site.origin, types=["user.made"]), 400)
    assert "status" in refusal(await admin.get(DELIVERIES, params={"status": "lost"}), 400)
    nobody = str(uuid4())
    refusal(await admin.delete(f"{WEBHOOKS}/{nobody}"), 404)
    refusal(await admin.post(f"{WEBHOOKS}/{nobody}/rotate", json={}), 404)
    refusal(await admin.post(f"{DELIVERIES}/replay", json={"id": nobody}), 404)
    refusal(await (await stack.sign_in()).get(WEBHOOKS), 403)

    twins = await asyncio.gather(add(site.origin), add(f" {site.origin}\n"))
    assert sorted(reply.status_code for reply in twins) == [200, 409]
    for number in range(19):
        ok(await add(f"{site.origin}/{number}"))
    refusal(await add(f"{site.origin}/more"), 409, "WEBHOOK_LIMIT_REACHED")


@pytest.mark.services("auth", "notifier")
@pytest.mark.settings(mode="production")
async def test_loopback_is_refused_outside_development(site, admin):
    refusal(await admin.post(WEBHOOKS, json={"url": site.origin}), 400, "ADDRESS_REFUSED")
