import asyncio

import pytest
from pydantic import SecretStr
from typer.testing import CliRunner

from coinslot.chassis.security.sealing import Sealer
from coinslot.cli import app
from coinslot.cli.admin.logins import Logins
from coinslot.notifier.mail.rendering import MailRenderer
from tests.billing_ledger.invoices.studio import administer
from tests.clock import ManualClock, eventually
from tests.fakes import lnd as fake_lnd
from tests.fakes.stripe import cards
from tests.fakes.stripe.server import FakeStripe, down, post_event
from tests.stack import ok, refusal


@pytest.fixture
async def stripe():
    async with FakeStripe(ManualClock()) as fake:
        yield fake


@pytest.fixture
async def lnd(tmp_path):
    async with fake_lnd.serving(tmp_path) as fake:
        yield fake


@pytest.fixture
def settings(stripe, lnd):
    return stripe.settings | lnd.settings | {"reconcile_hours": 0}


@pytest.fixture
async def studio(studio, stripe):
    stripe.clock = studio.stack.clock
    await studio.reserve()
    return studio


async def save_card(studio, stripe, refuses_with=None):
    cards.finish(stripe, ok(await studio.user.post("/api/v1/invoicing/card"))["url"], refuses_with)


def text_of(mail):
    return (
        MailRenderer(Sealer(SecretStr("k" * 32)), "a@example.com", None, app_name="J")
        .render(mail)
        .text
    )


async def test_a_saved_card_pays_once_and_the_invoice_is_mailed_once(stack, studio, stripe):
    await save_card(studio, stripe)
    preview = await studio.preview()
    await studio.end_period()
    invoice = await studio.invoice(status="paid", method="card")
    assert (invoice["items"], invoice["total"]["minor"]) == (preview["items"], "30000")
    for event in stripe.take_events() * 2:
        ok(await post_event(stack.http, event))
    await eventually(
        lambda: stack.sql(
            "billing-ledger", "SELECT FROM inbox WHERE kind = 'stripe.intent' AND status = 'done'"
        )
    )
    assert [item["kind"] for item in (await studio.preview())["items"]] == ["renewal"]
    assert [one["amount"] for one in stripe.lists["payment_intent"]] == [30_000]
    [mail] = await studio.mails("invoice")
    assert "Total: 300.00 USD" in text_of(mail)
    refusal(await (await stack.sign_in()).get(f"/api/v1/invoices/{invoice['id']}"), 404)
    refusal(await administer(stack, f"invoices/{invoice['id']}/void"), 409, "INVOICE_NOT_OPEN")


async def test_the_banks_question_gets_a_link_and_a_second_payment_is_credit(
    stack, studio, stripe, lnd
):
    await save_card(studio, stripe, "authentication_required")
    await studio.end_period()
    invoice = await studio.invoice(card_error="authentication_required")
    [mail] = await studio.mails("invoice_reminder")
    assert invoice["pay_url"] in text_of(mail)
    bolt11 = ok(await studio.user.post(f"/api/v1/invoices/{invoice['id']}/lightning"))["bolt11"]
    refusal(await stack.http.get(invoice["pay_url"][:-36] + invoice["id"]), 404)
    redirect = await stack.http.get(invoice["pay_url"])
    assert redirect.status_code == 303
    cards.finish(stripe, redirect.headers["location"])
    for event in stripe.take_events():
        ok(await post_event(stack.http, event))
    await studio.invoice(status="paid", method="card")
    lnd.mark(bolt11, "SETTLED")

    async def credited():
        stack.clock.advance(5)
        return (await studio.preview())["total"]["amount"] == 0

    await eventually(credited)


async def test_an_expired_bolt11_is_reissued_at_the_new_rate(stack, studio, lnd):
    await studio.end_period()
    path = f"/api/v1/invoices/{(await studio.invoice())['id']}/lightning"
    refusal(await (await stack.sign_in()).post(path), 404)
    first, same = map(ok, await asyncio.gather(studio.user.post(path), studio.user.post(path)))
    assert (first, first["satoshis"]) == (same, 600_000)
    stack.clock.advance(900)
    lnd.mark(first["bolt11"], "CANCELED")
    for lnd.price in ("0", "NaN", None):
        refusal(await studio.user.post(path), 502)
    lnd.price = "70000"
    second = ok(await studio.user.post(path))
    assert second["satoshis"] == 428_572
    lnd.mark(second["bolt11"], "SETTLED")
    await studio.invoice(status="paid", method="lightning")
    refusal(await studio.user.post(path), 409, "INVOICE_NOT_OPEN")


async def test_an_unpaid_invoice_churns_and_coming_back_bills_no_gap(stack, studio, stripe):
    await save_card(studio, stripe, "card_declined")
    await studio.end_period()
    await studio.invoice(card_error="declined")
    stack.clock.advance(days=3)
    await eventually(lambda: stack.sql("billing-ledger", "SELECT FROM invoices WHERE tries = 2"))
    stack.clock.advance(days=11)
    await studio.invoice(status="void")
    await studio.slot_is("suspended")
    assert len(await studio.mails("invoice_reminder")) == 2
    assert "now void" in text_of(*await studio.mails("invoice_lapsed"))
    refusal(await studio.user.post(f"{studio.path}/reactivate"), 403, "NOT_APPROVED")
    used = (await studio.preview())["total"]["amount"]
    assert 135 <= used <= 151
    for _ in range(3):
        await studio.end_period()
    assert (await studio.preview())["total"]["amount"] == used
    ok(await administer(stack, f"customers/{studio.user.id}/approve"))
    await studio.change("reactivate", "active")
    assert (await studio.preview())["total"]["amount"] == pytest.approx(used + 300)


async def test_an_administrator_records_a_bank_transfer(stack, studio, tmp_path, monkeypatch):
    await studio.end_period()
    invoice = await studio.invoice(card_error="no_card")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    Logins().keep(stack.gateway.url, "root@example.com", (await stack.sign_in_admin()).token)
    for line, shown in [
        ("customers list", "approved"),
        (f"customers resources --user {studio.user.id}", "metered"),
        *[(f"invoices mark-paid {invoice['id']}", "Paid.")] * 2,
        ("invoices list --status paid", "manual"),
    ]:
        arguments = ["admin", *line.split(), "--url", stack.gateway.url]
        assert shown in (await asyncio.to_thread(CliRunner().invoke, app, arguments)).output
    assert (await studio.preview())["total"]["amount"] == 300


async def test_an_outage_churns_nobody_and_a_lost_webhook_is_made_up_for(stack, studio, stripe):
    await studio.end_period()
    invoice = await studio.invoice(card_error="no_card")
    cards.finish(stripe, (await stack.http.get(invoice["pay_url"])).headers["location"])
    stripe.faults.append(down)
    stack.clock.advance(days=15)
    await eventually(lambda: "GET /v1/payment_intents" in stripe.calls)
    stripe.faults.clear()
    stack.clock.advance(minutes=2)
    await studio.invoice(status="paid", method="card")
    await studio.slot_is("active")
    assert len(stripe.lists["payment_intent"]) == 1
