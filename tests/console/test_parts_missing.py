"""Modules that are off, services that are down, and addresses that were mistyped."""

import re
from uuid import uuid4

import pytest

from coinslot.console.pages.menu import MENU
from tests.needs import SIGN_IN

CORE = 'modules = []\ndefault_tier = "basic"\nunits.credits.label = "credits"\ntiers.basic.rank = 0'


def tabs_of(page):
    return [link.text for nav in page.document.all("nav") for link in nav.all("a")]


class TestWithoutModules:
    @pytest.fixture
    def settings(self, tmp_path):
        (tmp_path / "catalog.toml").write_text(CORE)
        return {"catalog": tmp_path / "catalog.toml"}

    @pytest.mark.services(*SIGN_IN)
    async def test_they_have_no_pages(self, stack, browser):
        payments = await browser.open("/console/payments")
        assert {"Activity", "Invoices"} & set(tabs_of(payments)) == set()
        for path in (
            "activity/sessions",
            "activity/jobs",
            "activity/backends",
            "payments/invoices",
        ):
            assert (await browser.open(f"/console/{path}")).status == 404
        closing = await browser.post(f"/console/activity/sessions/{uuid4()}/close", {})
        assert closing.status == 404
        # session-proxy and media-worker are not running, so a call to either would show.
        customer = await browser.open(f"/console/customers/{(await stack.sign_in()).id}")
        assert (customer.errors, tabs_of(customer)[-3:]) == ([], ["All", "Credit", "Purchases"])


@pytest.mark.long
async def test_every_page_opens_and_a_service_that_is_down_spoils_only_its_part(stack, browser):
    user = await stack.sign_in()
    for route in (route for routes in MENU.values() for route in routes):
        if route.tab and route.tab != "Backends":
            page = await browser.open(f"/console{route.path}")
            assert (page.status, page.errors, route.tab in tabs_of(page)) == (200, [], True)
            odd = dict.fromkeys(("q", "cursor", "status", "user", "minutes", "from"), "\0<é")
            page = await browser.open(f"/console{route.path}", **odd)
        elif "{" in route.path:
            page = await browser.open("/console" + re.sub(r"\{\w+\}", "%3C%FF", route.path))
        else:
            continue
        assert (page.status < 500, "Support id" in page.text) == (True, False), page

    customer = f"/console/customers/{user.id}"
    await stack.stop("session-proxy")
    await stack.stop("entitlement")
    page = await browser.open(customer)
    assert page.status == 200
    assert "unavailable" in page.card("Tier").text
    assert "Sessions could not be loaded" in page.card("Timeline").text
    assert len(page.errors) == 2
    assert "Seconds of GPU time 600 0 0" in page.rows("Balances")
    assert "Welcome +600 seconds of GPU time" in page.card("Timeline").text
    overview = await browser.open("/console")
    assert (len(overview.errors), "Net revenue" in overview.text) == (2, True)

    form = await page.click("Grant credit")
    await stack.stop("billing-ledger")
    form = await form.send(amount="5", reason="goodwill")
    assert (form.status, form.form.fields["reason"]) == (503, "goodwill")
    assert "Support id" in form.errors[0]
    page = await browser.open("/console/customers", q=user.id)
    assert (len(page.errors), len(page.rows())) == (1, 1)


async def test_a_tier_is_shown_without_summing_the_customers_journal(stack, browser):
    user = await stack.sign_in()
    await stack.stop("billing-ledger")
    assert "Free" in (await browser.open(f"/console/customers/{user.id}")).card("Tier").text
