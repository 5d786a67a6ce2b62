"""The console has no power of its own, and a form does what was meant, once."""

import asyncio

import pytest

from coinslot.api.auth.v1.events_pb2 import AdminActed
from tests.console.browser import Browser
from tests.console.conftest import ADMIN
from tests.needs import SIGN_IN
from tests.stack import ADMIN_PASSWORD, http_client, ok, refusal

pytestmark = pytest.mark.services(*SIGN_IN)

# The free tier's pages.
ALLOWANCE = 500
GRANT = {"amount": "5", "unit": "pages", "reason": "goodwill"}


async def granted(user):
    credits_by_unit = {one["unit"]: one for one in ok(await user.get("/api/v1/credits"))["credits"]}
    return credits_by_unit["pages"]["available"] - ALLOWANCE


async def test_signing_in_and_out(stack, stranger):
    user = await stack.sign_in()
    page = await stranger.open("/console/customers", q=user.id)
    assert page.title == "Sign in"
    wrong = await page.send(admin_email=ADMIN, admin_password="not the password")
    assert (wrong.status, wrong.errors) == (401, ["The email or the password is wrong."])
    assert (wrong.form.fields["admin_email"], wrong.form.fields["admin_password"]) == (ADMIN, "")

    found = await wrong.send(admin_password=ADMIN_PASSWORD, zone="Asia/Kolkata")
    [row] = found.rows()
    assert user.id in row
    assert row.endswith(" IST")
    cookies = found.response.history[0].headers.get_list("set-cookie")
    assert len(cookies) == 3
    assert all("; Path=/console;" in one and "; HttpOnly; SameSite=Lax" in one for one in cookies)
    token = stranger.http.cookies["console_token"]
    assert token not in found.response.text
    # The cookie is no way into the API.
    refusal(await stack.http.get("/api/v1/admin/users", headers={"cookie": cookies[0]}), 401)

    zone = await stranger.open("/console/time-zone", next="https://elsewhere.example/console")
    assert (await zone.send(zone="../etc/passwd")).status == 400
    assert (await zone.send(zone=" america/new york ")).response.url.path == "/console"
    assert "America/New_York" in (await stranger.open("/console/customers/")).document.text

    assert "You have signed out." in (await found.click("Sign out")).text
    stack.clock.advance(5)
    await stack.hosts["auth"].gate.policy.refresh()
    for kept, status, title in (
        (token, 200, "Sign in"),
        ('"\\377"', 200, "Sign in"),
        (user.token, 403, "Forbidden"),
    ):
        async with http_client(stack.gateway.url) as http:
            http.cookies.set("console_token", kept)
            page = await Browser(http).open("/console/customers")
        assert (page.status, page.title) == (status, title)


@pytest.mark.settings(public_url="https://api.example.com")
async def test_every_reply_has_the_policy_and_over_https_cookies_are_secure(stack, console):
    for path in ("", "/sign-in", "/static/layout.css", "/static/nothing.css"):
        headers = (await stack.http.get(f"/console{path}")).headers
        assert "default-src 'none'" in headers["content-security-policy"]
        assert "frame-ancestors 'none'" in headers["content-security-policy"]
        assert "unsafe" not in headers["content-security-policy"]
    page = await stack.http.get("/console/sign-in")
    assert page.headers["set-cookie"].endswith("; Secure")
    assert page.headers["cache-control"] == "no-store"
    assert "//" not in page.text
    refusal(await stack.http.post("/console/sign-in", content=b"x" * 300_000), 413)


async def test_a_form_from_another_site_does_nothing(stack, browser):
    user = await stack.sign_in()
    page = await browser.open(f"/console/customers/{user.id}/grant")
    async with http_client(stack.gateway.url) as http:
        theirs = (await Browser(http).open("/console/sign-in")).form.fields["csrf"]
    for forged in (
        {"csrf": ""},
        {"csrf": theirs},
        {"key": ""},
        {"headers": {"sec-fetch-site": "cross-site"}},
        {"headers": {"sec-fetch-site": "same-site"}},
    ):
        assert (await page.send(**GRANT, **forged)).status == 403, forged
    await browser.open(page.form.attributes["action"], **page.form.fields | GRANT)
    assert await granted(user) == 0
    await page.send(**GRANT, headers={"sec-fetch-site": "same-origin"})
    assert await granted(user) == 5


async def test_a_double_click_acts_once_and_an_error_keeps_what_was_typed(stack, browser):
    user = await stack.sign_in()
    page = await browser.open(f"/console/customers/{user.id}/grant")
    for amount in ("five", "nan", "-5", "1e400", ""):
        page = await page.send(**GRANT | {"amount": amount, "expires_at": "2999-01-01"})
        assert page.status == 400
        assert (GRANT | {"amount": amount}).items() <= page.form.fields.items()
        [faulty] = [one for one in page.form.all() if "aria-invalid" in one.attributes]
        assert faulty.attributes["name"] == "amount"
    clicks = await asyncio.gather(*(page.send(**GRANT) for _ in range(3)))
    assert any("Granted 5 pages." in click.text for click in clicks)
    assert await granted(user) == 5

    # The same form with another amount is not in the console's memory. The ledger knows its key.
    changed = await page.send(**GRANT | {"amount": "7"})
    assert (changed.status, await granted(user)) == (409, 5)
    await changed.send()
    assert await granted(user) == 12

    # This RPC has no idempotency key, and its reply is shown only once.
    page = await browser.open("/console/developers/credentials/new")
    clicks = await asyncio.gather(*(page.send(name="shop", usage="on") for _ in range(2)))
    clicks.append(await page.send(name="shop", usage="on"))
    [api_key] = {list(click.main.all("dd"))[-1].text for click in clicks}
    ok(await stack.http.post("/auth/token", json={"api_key": api_key}))
    listed = await browser.open("/console/developers/credentials")
    assert len(listed.rows()) == 1
    await (await listed.click("Revoke")).send()
    refusal(await stack.http.post("/auth/token", json={"api_key": api_key}), 401)


async def test_the_password_is_asked_for_again_and_nothing_typed_is_lost(stack, browser):
    user = await stack.sign_in()
    page = await browser.open(f"/console/customers/{user.id}/suspend")
    stack.clock.advance(minutes=6)
    page = await page.send(reason="chargebacks")
    assert (page.status, page.errors) == (403, ["This needs your password again."])
    page = await page.send(admin_password="not the password")
    assert (page.status, page.form.fields["reason"]) == (401, "chargebacks")
    ok(await user.get("/api/v1/users/me"))
    page = await page.send(admin_password=ADMIN_PASSWORD)
    assert "Suspended for chargebacks" in page.text
    [done] = [
        one
        for one in await stack.events(AdminActed)
        if "Suspend" in one.action and one.outcome == "OK"
    ]
    assert (done.user_id, done.request["reason"]) == (user.id, "chargebacks")

    page = await page.click("Reinstate")
    stack.clock.advance(hours=1)
    page = await page.send()
    assert page.errors == ["Your session has ended. Give your password to go on."]
    assert "Reinstated the account." in (await page.send(admin_password=ADMIN_PASSWORD)).text


@pytest.mark.settings(admin_networks="203.0.113.0/24", trusted_proxy_hops=1)
async def test_the_allow_list_sees_the_browsers_address(stack, stranger):
    refused = ["Administration is not allowed from this address."]
    assert (await stranger.sign_in(ADMIN)).errors == refused
    stranger.http.headers["x-forwarded-for"] = "203.0.113.9"
    assert (await stranger.sign_in(ADMIN, next="/console/customers")).title == "Customers"
    assert {event.address for event in await stack.events(AdminActed)} == {"203.0.113.9"}

    stranger.http.headers["x-forwarded-for"] = "198.51.100.7"
    stranger.http.headers["coinslot-client-address"] = "203.0.113.9"
    for path in ("/console", "/console/customers", "/console/catalog/codes/new"):
        page = await stranger.open(path)
        assert (page.status, page.errors) == (403, refused)
