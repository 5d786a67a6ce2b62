import asyncio
import json
from uuid import uuid4

import pytest
import typer

from coinslot.cli import admin
from tests.auth.conftest import people, provider, settings  # noqa: F401
from tests.billing_ledger.client import Client
from tests.billing_ledger.conftest import broken_invariants  # noqa: F401
from tests.needs import SIGN_IN
from tests.stack import ok, refusal

# ruff: noqa: F811
pytestmark = pytest.mark.services(*SIGN_IN)

ADA = "ada@example.com"
HISTORY = "/api/v1/credits/history"


async def without_credit(stack, cli):
    """An imported user, who gets no welcome credit."""
    await cli.import_lines("provider,subject", "mock,ada")
    return await stack.sign_in("ada")


def test_no_command_insists_on_a_users_id():
    def parameters(command):
        yield from command.params
        for below in getattr(command, "commands", {}).values():
            yield from parameters(below)

    for_users = [p for p in parameters(typer.main.get_command(admin.app)) if "user" in p.name]
    assert len(for_users) > 20
    assert [p.name for p in for_users if p.name not in ("user", "users")] == []
    assert [p.name for p in for_users if p.metavar != "USER" and p.name != "users"] == []


@pytest.mark.long
async def test_an_email_means_the_account_that_proved_it(stack, cli, people):
    stranger = await people.sign_up(ADA, "a stranger's password")
    grant = ("credit", "grant", " Ada+x@Example.com", 5, "jobs", "--reason", "goodwill")
    assert stranger.id in (await cli.run(*grant)).refusal
    stack.clock.advance(minutes=2)
    ada = await people.verified(ADA)
    await cli.text(*grant)
    assert (await cli.json("users", "show", ADA))["user"]["user_id"] == ada.id
    assert (await cli.json("credit", "history", ADA))["entries"][0]["amount"] == 5
    assert "entries" in await cli.json("audit", "--user", ADA)

    testers = cli.file("Testers", "Name;E-mail", f"Ada;{ADA.upper()}", f"Other;{stranger.id}")
    assert (await cli.json("beta", "bulk-grant", testers))["granted"] == 2

    await cli.import_lines("email", "bo@example.com")
    for typed, cause in [
        ("bo@example.com", "has not signed in yet"),
        ("da@example.com", "No user has"),
        ("ada", "neither a user id nor an email"),
    ]:
        assert cause in (await cli.run("tiers", "show", typed)).refusal


async def test_taking_back_a_grant_leaves_what_was_spent_unless_told(stack, cli, broken_invariants):
    user, other = await without_credit(stack, cli), await stack.sign_in()
    ledger = Client(stack, user.id, "gpu_seconds")
    mistake, bought = await ledger.grant(1_000_000), await ledger.grant(50_000, reason="purchase")
    await ledger.debit(100_000)
    hold = await ledger.hold(10_000)

    def take_back(*options, grant=mistake, of=user):
        return ("credit", "take-back", of.id, grant, "--reason", "typo", *options)

    assert "NOT_FOUND" in (await cli.run(*take_back(of=other))).refusal
    assert "at its store" in (await cli.run(*take_back(grant=bought))).refusal
    assert "at most the 890" in (await cli.run(*take_back("--amount", 891))).refusal
    for _ in range(2):
        assert (await cli.json(*take_back("--amount", 90, "--key", "once")))["taken"] == 90

    def racing():
        body = {"user_id": user.id, "grant_id": mistake, "reason": "typo"}
        key = {"idempotency-key": str(uuid4())}
        return cli.admin.post("/api/v1/credits/admin/take-back", json=body, headers=key)

    assert sorted(ok(one)["taken"] for one in await asyncio.gather(racing(), racing())) == [0, 800]
    assert await ledger.standing() == (50_000, 10_000, 0)
    await ledger.call("ReleaseHold", hold_id=hold)
    assert (await cli.json(*take_back("--spent-too")))["taken"] == 110
    assert await ledger.standing() == (0, 0, 50_000)
    assert await broken_invariants() == []


async def test_a_history_has_a_row_for_each_charge_and_a_range_of_dates(stack, cli):
    user = await without_credit(stack, cli)
    ledger, meter = Client(stack, user.id, "gpu_seconds"), uuid4()
    grants = [await ledger.grant(3_000), await ledger.grant(20_000)]
    stack.clock.advance(seconds=10)
    charged_at = stack.clock.now().isoformat()
    charge = await ledger.debit(4_000, reference="photo-7")
    await ledger.record(ledger.reading(meter, 1_000, sequence=1))
    stack.clock.advance(seconds=10)
    refunded_at = stack.clock.now().isoformat()
    await ledger.record(ledger.reading(meter, 2_500, sequence=2))
    await cli.text("credit", "refund", user.id, charge, "--reason", "blurred")

    async def entries(**query):
        found, cursor = [], ""
        while True:
            page = ok(await user.get(HISTORY, params=query | {"limit": 2, "cursor": cursor}))
            found += [entry for entry in page["entries"] if entry["unit"] == "gpu_seconds"]
            if not (cursor := page["next_cursor"]):
                return found[::-1]

    plain, summed = await entries(), await entries(by_charge=True)
    assert [abs(entry["amount"]) for entry in plain] == [3, 20, 3, 1, 1, 1.5, 1, 3]
    assert not any("grant_id" in entry for entry in plain)
    assert [entry["amount"] for entry in summed] == [3, 20, -4, -2.5, 4]
    assert [entry["grant_id"] for entry in summed[:2]] == grants
    assert (summed[2]["charge_id"], summed[2]["reference"]) == (charge, "photo-7")
    assert await entries(by_charge=True, since=charged_at, until=refunded_at) == summed[2:4]
    assert await entries(since=refunded_at) == plain[5:]
    backwards = {"since": refunded_at, "until": charged_at}
    assert "until" in refusal(await user.get(HISTORY, params=backwards), 400)

    history = ("credit", "history", user.id, "--by-charge", "--since", charged_at)
    assert json.loads(await cli.text(*history, "--json"))["entries"][::-1] == summed[2:]
    assert "photo-7" in await cli.text(*history)


@pytest.mark.services(*SIGN_IN, "notifier")
async def test_lists_can_be_narrowed_to_an_email(cli, people):
    await people.verified(ADA)
    await cli.text("notifications", "send", "Hello", "--user", ADA)
    assert "Hello" in await cli.text("notifications", "list", "--user", ADA)
    for command in ("webhooks deliveries", "support list", "payments list", "invoices list"):
        assert (await cli.text(*command.split(), "--user", ADA)).startswith("No ")
        assert "No user has" in (await cli.run(*command.split(), "--user", f"x{ADA}")).refusal
