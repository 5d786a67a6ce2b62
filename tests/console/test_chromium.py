"""A support case from start to end, in a real browser."""

import pytest

from coinslot.console.pages.menu import MENU
from tests.billing_ledger.payments.market import WELCOME, seconds
from tests.clock import eventually
from tests.console.chromium import chromium
from tests.console.conftest import ADMIN
from tests.console.world import market, outside, settings  # noqa: F401
from tests.stack import ADMIN_PASSWORD, ok

# ruff: noqa: F811
pytestmark = pytest.mark.long


async def test_a_charge_is_found_by_receipt_refunded_and_audited(stack, market, console):
    user = await market.sign_in()
    receipt = market.apple.buy("gpu_10_minutes", user)
    ok(await market.submit(user, receipt))
    await market.spend(user, 40)

    async with chromium() as browser:
        page = await browser.new_page(base_url=stack.gateway.url, timezone_id="Asia/Tokyo")
        # A script's error, a missing file and a breach of the content security policy all show.
        complaints, requests = [], []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda request: requests.append(request.url))

        async def shows(text):
            await page.get_by_role("main").get_by_text(text).first.wait_for()
            await page.wait_for_load_state()

        # By keyboard alone, as far as the customer's page.
        await page.goto("/console")
        await page.get_by_label("Your email").fill(ADMIN)
        await page.keyboard.press("Tab")
        await page.keyboard.type(f"{ADMIN_PASSWORD}\n")
        await shows("in Asia/Tokyo")
        assert await page.evaluate("document.cookie") == ""
        await page.keyboard.type(f"/{receipt['transactionId']}\n")
        await shows("Customer with this receipt")
        await page.get_by_role("link", name=f"User {user.id[:8]}").press("Enter")

        await page.get_by_role("row", name="Charge").get_by_role("link", name="Refund").click()
        await page.get_by_label("Reason").fill("Charged <b>twice</b>")
        await page.get_by_label("Amount").fill("15")
        await page.get_by_role("button", name="Refund").dblclick()
        await shows("Partly refunded")
        assert await seconds(user) == WELCOME + 600 - 25

        await page.get_by_role("link", name="Audit log").click()
        await shows("Only for")

        async def audited():
            await page.reload()
            return await page.get_by_role("row", name="Refund user charge").all_inner_texts()

        [entry] = await eventually(audited)
        for part in ("Charged <b>twice</b>", ADMIN, f"User {user.id[:8]}", "OK", "JST"):
            assert part in entry

        await page.set_viewport_size({"width": 360, "height": 740})
        tabs = [route.path for routes in MENU.values() for route in routes if route.tab]
        for path in (*tabs, f"/customers/{user.id}", f"/customers/{user.id}/grant"):
            await page.goto(f"/console{path}")
            assert await page.evaluate("document.documentElement.scrollWidth") == 360, path

    assert complaints == []
    assert [url for url in requests if not url.startswith(f"{stack.gateway.url}/console")] == []
