"""Reports, in cases whose figures can be worked out by hand."""

import asyncio
import csv
import io
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest

from coinslot.billing_ledger.payments.records import Reversal, Status
from coinslot.billing_ledger.reports import rollup, rpc
from coinslot.chassis.csv_text import as_csv
from tests.billing_ledger.reports.shop import REPORT
from tests.clock import eventually
from tests.stack import ok, refusal

ledger_alone = pytest.mark.services("auth", "billing-ledger")

COPY_LAST_ENTRY = """
    INSERT INTO journal (user_id, unit, kind, source, target, amount_milli, grant_id, cycle,
        charge_id, reason, reference, created_at)
    SELECT user_id, unit, kind, source, target, amount_milli, grant_id, cycle,
        charge_id, reason, reference, created_at
    FROM journal ORDER BY position DESC LIMIT 1
"""


async def used(shop, **query):
    return (await shop.report(**query))["units"][0]["used"]


@ledger_alone
async def test_a_day_in_kathmandu_has_a_margin_until_a_figure_is_unknown(shop):
    # Midnight there is at 18:15 UTC.
    year = shop.clock.now().year + 1
    shop.clock.move_to(datetime(year, 6, 1, 18, 14, 59, tzinfo=UTC))
    account = shop.account()
    await shop.sell(account.user_id)
    await account.debit(1000)
    shop.clock.advance(1)
    pack = await shop.sell(account.user_id, amount_milli=10_000)
    await shop.record(replace(pack, reversal=Reversal(1, 4, 1)))
    await shop.sell(account.user_id, provider="apple", sandbox=True)
    await account.debit(50_000, reason="proxy:chat:llama:8b")
    day = {"first_day": f" {year}/6/2", "last_day": f"{year}-06-02", "time_zone": " asia/KATHMANDU"}

    report = await shop.report(**day)
    assert (report["days"], report["time_zone"]) == ([f"{year}-06-02"], "Asia/Kathmandu")
    assert [(c["currency"], c["net"]) for c in report["revenue"]["currencies"]] == [("eur", 7.5)]
    assert (report["margin"]["cost"], report["margin"]["amount"]) == (0.5, 7)
    outstanding = {"bought": 124, "given": 100, "allowances": 0, "debt": 0}
    assert report["units"][0]["outstanding"] == outstanding

    async def why_no_margin():
        margin = (await shop.report(**day))["margin"]
        assert ("amount" in margin, margin["known_cost"]) == (False, 0.5)
        return margin["unknown_because"]

    await shop.sell(account.user_id, provider="google", amount_milli=0, currency="")
    assert "no price" in await why_no_margin()
    await shop.sell(account.user_id, provider="apple", currency="usd")
    assert "some revenue is in usd" in await why_no_margin()
    await shop.account(unit="pages").debit(1, allow_debt=True)
    assert "no cost for some use of pages" in await why_no_margin()

    response = await shop.admin.get(f"{REPORT}.csv", params=day)
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    figures = {
        (row["figure"], row["group"], row["name"], row["unit"], row["period"]): row["value"]
        for row in csv.DictReader(io.StringIO(response.text))
    }
    assert figures["revenue_net", "stripe", "pack", "eur", "range"] == "7.5"
    assert figures["revenue_net", "google", "pack", "", "range"] == "unknown"
    assert figures["cost", "model", "chat llama:8b", "credits", "range"] == "0.5"
    assert figures["used", "", "", "credits", "day"] == "50"
    assert figures["margin_amount", "", "", "eur", "range"] == "unknown"

    for field, value in (
        ("time_zone", "Mars/Olympus"),
        ("time_zone", "../../etc/passwd"),
        ("first_day", "2027-02-30"),
        ("first_day", "2999-01-01"),
        ("first_day", "2001-01-01"),
        ("last_day", "0001-01-01"),
        ("last_day", "yesterday"),
        ("heaviest", 101),
    ):
        detail = refusal(await shop.admin.get(REPORT, params={field: value}), 400)
        assert field in detail or "3,660 days" in detail
    assert len((await shop.report(last_day="2999-12-31", first_day="2990-01-01"))["days"]) == 3652


def test_text_in_csv_is_never_a_formula():
    rows = [["=1+1", " @a", "-b", "\t+c", 'd,"e"\nf', -1.5, 1e-7, 100, None]]
    [found] = csv.reader(io.StringIO(as_csv(rows)))
    assert found == ["'=1+1", "' @a", "'-b", "'\t+c", 'd,"e"\nf', "-1.5", "0.0000001", "100", ""]


@ledger_alone
async def test_each_entry_is_summed_once_whenever_it_commits(shop, stack, monkeypatch):
    account, database = shop.account(), stack.hosts["billing-ledger"].database
    await account.grant(10**6)
    await account.debit(1000)
    async with database.transaction() as slow:
        await slow.exec_driver_sql(COPY_LAST_ENTRY)
        await shop.sql("SELECT nextval(pg_get_serial_sequence('journal', 'position'))")
        await shop.sql(COPY_LAST_ENTRY)
        assert await used(shop) == 2
        # A day on, the gaps are only noted. One of them is still filled.
        await shop.sql("UPDATE rollup SET noted_at = now() - interval '25 hours'")
        await shop.sql(COPY_LAST_ENTRY)
        assert await used(shop) == 3
    replicas = [rollup.Rollup(database, stack.clock) for _ in range(4)]
    await asyncio.gather(*(replica.add_batch() for replica in replicas))
    assert await used(shop) == 4

    # After another day, the gap that was never filled is forgotten.
    gaps = "SELECT FROM rollup, unnest(unread)"
    assert len(await shop.sql(gaps)) == 2
    await shop.sql("UPDATE rollup SET noted_at = now() - interval '25 hours'")
    await account.debit(1000)
    assert (await used(shop), len(await shop.sql(gaps))) == (5, 1)

    # A backlog is no reason to show too little, and the background works it off.
    monkeypatch.setattr(rollup, "BATCH", 1)
    monkeypatch.setattr(rpc, "MAX_BATCHES", 1)
    for _ in range(4):
        await account.debit(1000)
    assert "being summed" in refusal(await shop.admin.get(REPORT), 503, "REPORT_NOT_READY")

    async def caught_up():
        stack.clock.advance(10)
        return await shop.sql("SELECT FROM use_by_item WHERE used_milli = 9000")

    await eventually(caught_up)
    assert await used(shop) == 9


@pytest.mark.long
async def test_a_guests_use_is_their_accounts_and_the_catalogs_trial_converts(shop, stack):
    def buy(user, product, route=""):
        return user.post(f"/api/v1/test-purchases{route}", json={"product": product})

    guest, idle = await stack.sign_in_as_guest(), await stack.sign_in()
    user = await stack.sign_in()
    ok(await buy(guest, "pack"))
    await shop.account(guest.id).debit(30_000)
    await stack.sign_in(user.name, guest_token=guest.refresh_token)
    await eventually(lambda: shop.sql("SELECT FROM journal WHERE kind = 'transfer'"))
    await shop.account(user.id).debit(5000)
    for each in (user, idle):
        ok(await each.post("/api/v1/users/me/trial", json={}))
    stack.clock.advance(days=8)
    ok(await buy(user, "weekly"))

    async def both_heard():
        return len(await shop.sql("SELECT FROM trials")) == 2

    await eventually(both_heard)
    real, report = await shop.report(), await shop.report(include_sandbox=True)
    assert (real["revenue"]["currencies"], real["revenue"]["sandbox_payments"]) == ([], 2)
    assert (real["trials"]["converted"], real["subscribers"]["new"]) == (0, 0)
    assert report["trials"] == {"started": 2, "ended": 2, "converted": 1, "incomplete": False}
    assert report["units"][0]["heaviest_users"] == [{"user_id": user.id, "used": 35}]
    assert report["units"][0]["outstanding"]["given"] == 65
    assert report["revenue"]["currencies"][0]["net"] == 7.99

    refusal(await buy(idle, "pack", "/refund"), 404)
    for product in ("pack", "weekly", "pack"):
        assert ok(await buy(user, product, "/refund"))["purchase"]["status"] == "refunded"
    assert ok(await user.get("/api/v1/subscriptions"))["subscriptions"][0]["status"] == "ended"
    report = await shop.report(include_sandbox=True)
    assert (report["revenue"]["currencies"][0]["net"], report["subscribers"]["at_end"]) == (0, 0)
    assert report["units"][0]["outstanding"]["debt"] == 35


@ledger_alone
async def test_all_purchases_are_listed_by_their_own_time(shop):
    one, other, now = uuid4(), uuid4(), shop.clock.now()
    sold = [
        await shop.sell(one, status=Status.FAILED),
        await shop.sell(other, "weekly", reversal=Reversal(1, 2, 1)),
        await shop.sell(one, provider="google", amount_milli=0, currency=""),
        await shop.sell(one, amount_milli=0, purchased_at=now - timedelta(days=1)),
    ]

    def get(**query):
        return shop.admin.get("/api/v1/admin/purchases", params=query)

    async def listed(**query):
        ids = [str(purchase.id) for purchase in sold]
        return [ids.index(p["purchase"]["id"]) for p in ok(await get(**query))["purchases"]]

    assert [p["price_unknown"] for p in ok(await get())["purchases"]] == [True, False, False, False]
    assert await listed() == [2, 1, 0, 3]
    assert await listed(cursor=ok(await get(limit=2))["next_cursor"]) == [0, 3]
    assert await listed(user_id=one, provider=" Stripe") == [0, 3]
    assert await listed(status="partly_refunded") == await listed(product="weekly") == [1]
    assert await listed(status="paid") == [2, 3]
    assert await listed(until=now.isoformat()) == [3]
    for field in ("cursor", "status", "provider"):
        assert field in refusal(await get(**{field: "x"}), 400)


@ledger_alone
async def test_what_is_left_to_undo_is_only_ever_the_users_own(shop):
    account, other = shop.account(), shop.account()
    gift, foreign_gift = await account.grant(10_000), await other.grant(1000)
    pack = await shop.sell(account.user_id)
    charge, foreign_charge = await account.debit(4000), await other.debit(1)
    await account.call("Refund", charge_id=charge, amount_milli=1500)
    query = {
        "charge_ids": [charge, foreign_charge],
        "grant_ids": [gift, foreign_gift, str(pack.grant_id("credits"))],
    }
    route = f"/api/v1/credits/admin/users/{account.user_id}/reversible"
    assert ok(await shop.admin.get(route, params=query)) == {
        "refundable": {charge: 2.5},
        "refunded": {charge: 1.5},
        "unspent": {gift: 7.5},
    }
