"""What a person can see and do on each page."""

import csv
import io
from uuid import uuid4

import pytest
from aiohttp import web

from tests.billing_ledger.invoices.studio import Studio
from tests.billing_ledger.payments.market import WELCOME, seconds
from tests.clock import eventually
from tests.console.world import market, outside, settings  # noqa: F401
from tests.fakes import websites
from tests.notifier.webhooks.receiver import Receiver
from tests.session_proxy.phone import Phone
from tests.stack import ok

# ruff: noqa: F811

MARKUP = '<script>alert(1)</script><img src="x">{{ 7 * 7 }}'


def csv_rows(response):
    assert response.headers["content-disposition"].startswith("attachment;")
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"))))


@pytest.mark.long
async def test_support_finds_a_customer_and_puts_their_account_right(stack, market, browser):
    user = await market.sign_in()
    receipt = market.apple.buy("gpu_10_minutes", user)
    ok(await market.submit(user, receipt))
    stack.clock.advance(1)
    await market.spend(user, 40)
    await stack.sign_in(email="buyer@example.com")
    for wanted in (" Buyer@Example.com", f" {receipt['transactionId']} ", user.id.upper()):
        found = await browser.open("/console/customers", q=wanted)
        assert len(found.rows()) == 1
    assert "Nobody matches" in (await browser.open("/console/customers", q="x" * 1500)).text
    page = await found.click(f"User {user.id[:8]}")
    assert page.errors == []
    assert "Seconds of GPU time 1,160 0 0" in page.rows("Balances")
    assert page.rows("Timeline")[0].startswith("Charge -40 seconds of GPU time")
    assert f"App Store {receipt['transactionId']} Paid 1.99 USD" in page.text

    form = await page.click("Refund")
    assert "Left to refund 40 seconds of GPU time" in form.text
    page = await form.send(reason="charged twice", amount="15")
    assert "Partly refunded" in page.text
    page = await (await page.click("Refund")).send(reason="the rest")
    assert "Refunded 25 seconds of GPU time." in page.text
    assert not [link for link in page.main.all("a") if link.text == "Refund"]
    assert await seconds(user) == WELCOME + 600

    page = await (await page.click("Grant credit")).send(amount="1000", reason="meant 100")
    form = await page.click("Take back", row="+1,000")
    page = await form.send(amount="900", reason="typed 1000")
    assert await seconds(user) == WELCOME + 700

    async def tier():
        return ok(await user.get("/api/v1/users/me/billing"))["tier"]

    page = await (await page.click("Change tier")).send(tier="creator")
    assert await tier() == "creator"
    form = await page.click("Revoke")
    assert "Tier Creator" in form.text
    await form.send()
    assert await tier() == "free"
    past = await (await page.click("Change tier")).send(tier="viral", expires_at="2001-01-01")
    assert past.errors[0].startswith("Last day must")
    [joined] = [row for row in page.rows("Timeline") if "+7,200 seconds of GPU time" in row]
    assert "+300 AI minutes" in joined

    export = (await browser.http.get(f"/console/customers/{user.id}/export")).json()
    assert (export["user_id"], export["complete"]) == (user.id, True)
    assert (await browser.open(f"/console/customers/{uuid4()}/export")).status == 404
    assert "No account has this id" in (await browser.open(f"/console/customers/{uuid4()}")).text
    assert (await browser.open("/console/customers/nobody")).status == 404

    # The clock stands still, so these all have one time, and a page ends among them.
    for amount in range(1, 61):
        await market.spend(user, amount / 1000)
    first = await browser.open(f"/console/customers/{user.id}")
    rows = first.rows("Timeline") + (await first.click("Next page")).rows("Timeline")
    charges = [row.split()[1] for row in rows if row.startswith("Charge -0.")]
    assert charges == [f"-{amount / 1000:g}" for amount in range(60, 0, -1)]
    assert sum(row.startswith("Purchase") for row in rows) == 1


@pytest.mark.long
async def test_the_overview_leads_to_what_needs_attention(stack, market, outside, browser):
    assert "Nothing needs you right now." in (await browser.open("/console")).text
    user = await market.sign_in()
    ok(await market.submit(user, market.apple.buy("gpu_10_minutes", user, price=2000)))
    stack.clock.advance(days=7)
    await browser.sign_in(browser.email, next="/console/time-zone")
    for fields in (
        {"price": 3000},
        {"price": 5000, "currency": "EUR", "transactionId": "=1+1"},
        {"price": None, "currency": None},
        {"price": 9000, "environment": "Sandbox"},
    ):
        ok(await market.submit(user, market.apple.buy("gpu_10_minutes", user, **fields)))
    await market.submit(user, market.apple.buy("not_in_the_catalog"))
    ok(await user.post("/api/v1/plan-requests", json={"tier": "creator", "message": MARKUP}))
    assert (await user.post("/proxy/photo/upscale")).status_code == 200

    async def fail(_):
        return web.Response(status=500)

    outside[2].answer = fail
    await user.post("/proxy/photo/upscale")

    async def overview():
        page = await browser.open("/console", days=7, sandbox="no")
        return "POST /upscale" in page.text and page

    page = await eventually(overview)
    assert page.errors == []
    assert "Net revenue 5.00 EUR From 0 before Net revenue 3.00 USD ↑ 50%" in page.text
    assert "Margin unknown" in page.text
    assert "10 minutes of GPU time App Store 1 unknown unknown unknown" in page.rows()
    assert "Net revenue 12.00 USD" in (await page.click("Include test payments")).text
    days = [title.text for title in page.card("Net revenue in USD").all("title")]
    assert [day.partition(": ")[2] for day in days[-2:]] == [
        "0 USD (period before: 0)",
        "3 USD (period before: 2)",
    ]
    [download] = [link for link in page.main.all("a") if link.text == "Download CSV"]
    assert csv_rows(await browser.http.get(download.attributes["href"]))
    for query in ({"from": "yesterday"}, {"days": "0"}, {"from": "2030-01-02", "to": "2030-01-01"}):
        wrong = await browser.open("/console", **query)
        assert (len(wrong.errors), "1 parked payment" in wrong.text) == (1, True)

    backends = await page.click("1 failed call to photo in the last hour")
    assert backends.rows()[0].startswith("photo http 2 1 0 0")

    inbox = await page.click("1 parked payment")
    assert "UNKNOWN_PRODUCT" in inbox.rows()[0]
    entry = await inbox.click("App Store transaction")
    assert "not_in_the_catalog" in entry.text
    assert "It was replayed, and is parked." in (await entry.click("Replay")).errors[0]

    requests = await page.click("1 plan request to decide")
    assert MARKUP in requests.rows()[0]
    assert MARKUP in (await requests.click("Reject")).text
    assert "Granted the tier Creator." in (await (await requests.click("Approve")).send()).text
    ok(await user.post("/api/v1/plan-requests", json={"tier": "viral"}))
    await (await (await requests.click("Pending")).click("Reject")).send(note="Not yet")
    assert "Viral Rejected Not yet" in (await requests.click("All")).text

    purchases = await browser.open("/console/payments", store="apple", status="paid")
    assert sum("Paid unknown" in row for row in purchases.rows()) == 1
    assert "No purchases here" in (await purchases.click("Stripe")).text
    sold = csv_rows(await browser.http.get("/console/payments/purchases.csv"))
    assert sorted(row["amount"] for row in sold) == ["2", "3", "5", "9", "unknown"]
    assert "'=1+1" in [row["store_id"] for row in sold]


@pytest.mark.long
async def test_running_work_is_ended_and_customers_are_answered(stack, market, browser):
    phone = await Phone.warm(stack)
    user = phone.user
    job = ok(await user.post("/api/v1/jobs", json={"task": "restyle", "input": {}}), 202)
    timeline = (await browser.open(f"/console/customers/{user.id}")).rows("Timeline")
    assert {"GPU", "Job"} <= {row.split()[0] for row in timeline}

    page = await browser.open("/console/activity/sessions")
    assert "Running 1 of" in page.text
    assert "Closed the session." in (await (await page.click("Close")).send()).text
    assert await stack.sql("session-proxy", "SELECT FROM sessions WHERE state = 'closed'")
    page = await page.click("Jobs")
    assert page.rows("Queues")[0].startswith("Restyle 1 0 0 0")
    await (await page.click("Cancel")).send()
    assert ok(await user.get(f"/api/v1/jobs/{job['id']}"))["status"] == "cancelled"

    await (await browser.open(f"/console/customers/{user.id}/tier")).send(tier="viral")
    stack.clock.advance(5)
    asked = {"subject": MARKUP, "body": MARKUP}
    started = (await user.post("/api/v1/support/conversations", json=asked)).json()["conversation"]
    page = await (await (await browser.open("/console")).click("1 conversation to answer")).click(
        MARKUP
    )
    assert (page.title, page.text.count(MARKUP)) == (MARKUP, 2)
    assert not list(page.main.all("script", "img"))
    too_long = await page.send(body="é" * 10_001)
    assert (too_long.status, len(too_long.form.fields["body"])) == (400, 10_001)
    answered = await page.send(body="Sorry.\r\nIt is refunded.")
    await page.send(body="Sorry.\r\nIt is refunded.")
    got = ok(await user.get(f"/api/v1/support/conversations/{started['id']}"))["conversation"]
    assert [message["body"] for message in got["messages"]] == [MARKUP, "Sorry.\nIt is refunded."]
    closed = await (await (await answered.click("Close")).click("Closed")).click(MARKUP)
    assert "Answered" in (await closed.click("Reopen")).text


@pytest.mark.long
async def test_the_catalog_the_developers_pages_and_invoices(
    stack, market, browser, infrastructure
):
    user = await market.sign_in()
    page = await browser.open("/console/catalog")
    assert page.rows("Prices") == [
        "POST /upscale Route of photo 4 seconds of GPU time a call",
        "restyle Task 7 seconds of GPU time a call",
    ]
    assert page.rows("Tiers")[0].startswith("Free Default")
    assert page.rows("Products")[0].startswith("10 minutes of GPU time")

    studio = await Studio.approved(stack)
    await studio.reserve()

    async def flags():
        stack.clock.advance(3)
        return ok(await user.get("/api/v1/flags"))["flags"]

    page = await (await (await page.click("Flags")).click("Add a flag")).send(
        name="new", percentage="0"
    )
    page = await page.click("new")
    form = await page.click("Allow a customer")
    assert (await form.send(customer=user.id[:8])).status == 400
    page = await form.send(customer=user.id)
    assert await flags() == ["new"]
    page = await page.click("Remove")
    assert await flags() == []
    page = await page.send(percentage="100", expires_at="2999-01-31")
    assert (await flags(), page.form.fields["expires_at"]) == (["new"], "2999-01-31")
    page = await (await page.click("Delete")).send()
    assert await flags() == []

    page = await (await (await page.click("Credit codes")).click("Add a code")).send(
        code="HELLO", credits="9"
    )
    ok(await user.post("/api/v1/credit-codes/redeem", json={"code": "hello"}))
    page = await (await page.click("End")).send()
    assert page.rows()[0].startswith("HELLO 9 seconds of GPU time Ended 1")
    late = await stack.sign_in()
    assert (await late.post("/api/v1/credit-codes/redeem", json={"code": "hello"})).is_error
    page = await page.click("Promotion codes")
    for typed in ({"code": "HALF", "off": "50"}, {"code": "TWO", "off": "2", "currency": "usd"}):
        page = await (await page.click("Add a code")).send(**typed)
    page = await (await page.click("End", row="TWO")).send()
    assert sorted(page.rows()) == ["HALF 50% off Active 0 End", "TWO 2.00 USD off Ended 0"]

    async with websites.serving() as site:
        hook = Receiver(site, None)
        form = await browser.open("/console/developers/webhooks/new")
        added = await form.send(url=hook.url, types="user.created, credit.low")
        assert "whsec_" in added.text
        await stack.sign_in()
        await hook.got(1)
        page = await added.click("Continue")
        assert page.rows("Deliveries")[0].startswith("user.created")
        await eventually(
            lambda: stack.sql(
                "notifier", "SELECT FROM webhook_deliveries WHERE status = 'delivered'"
            )
        )
        page = await page.click("Replay")
        await hook.got(2)
        assert "None yet" in (await (await page.click("Remove")).send()).text

    await infrastructure.nats.jetstream().publish("coinslot.events.auth.v1.UserSuspended", b"\xff")
    [(letter,), *_] = await eventually(
        lambda: stack.sql("session-proxy", "SELECT id FROM dead_letters")
    )
    page = await (await browser.open("/console")).click("1 dead letter in session-proxy")
    assert "Replayed the event." in (await page.click("Replay", row="session-proxy_")).text
    assert not await stack.sql("session-proxy", "SELECT FROM dead_letters WHERE id = $1", letter)

    async def audited():
        return (await browser.open("/console/developers/audit-log", action="credit code")).rows()[
            1:
        ]

    [created] = await eventually(audited)
    assert created.startswith("Create credit code founder@example.com 127.0.0.1 OK")

    await studio.end_period()
    invoice = await studio.invoice(status="open")
    page = await browser.sign_in(browser.email, next="/console/payments/invoices?status=open")
    assert page.rows()[0].startswith(invoice["number"])
    assert f"{invoice['total']['amount']:,.2f} USD" in page.text
