"""Every figure, against a plain walk through the journal and the purchases."""

import random
from collections import Counter, defaultdict
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest

from coinslot.billing_ledger.reports import rollup
from tests.billing_ledger.reports.history import REASONS, History
from tests.billing_ledger.reports.shop import REPORT
from tests.stack import ok

pytestmark = pytest.mark.services("auth", "billing-ledger")

ZONES = ("UTC", "Asia/Kathmandu", "America/St_Johns", "Australia/Lord_Howe", "Pacific/Kiritimati")
# From the catalog in shop.py. Pages cost something only in the task.
COSTS = {("credits", "llama:8b"): 0.01, ("pages", "scan"): 0.5}
JOURNAL = """
    SELECT j.*, c.reason AS charged_for, g.expires_at, g.allowance
    FROM journal j LEFT JOIN charges c ON c.id = charge_id LEFT JOIN grants g ON g.id = grant_id
"""


def rounded(value):
    if isinstance(value, dict):
        return {name: rounded(each) for name, each in value.items()}
    if isinstance(value, list):
        return [rounded(each) for each in value]
    return round(value, 6) if isinstance(value, float) else value


class Expected:
    def __init__(self, history, journal, first, count, zone, sandbox):
        self.history, self.journal, self.zone = history, journal, ZoneInfo(zone)
        self.days = [first + timedelta(n) for n in range(count)]
        self.now = history.shop.clock.now()
        self.start = datetime.combine(first, time(), self.zone)
        end = datetime.combine(first + timedelta(count), time(), self.zone)
        self.last_moment = min(end - timedelta.resolution, self.now)
        self.all_payments = [
            p for p in history.purchases if p.paid and (p.amount_milli or not p.currency)
        ]
        self.payments = [p for p in self.all_payments if sandbox or not p.sandbox]

    def day(self, moment):
        return moment.astimezone(self.zone).date()

    def happened(self, moment):
        return self.day(moment) in self.days and moment <= self.now

    def daily(self, pairs):
        pairs = list(pairs)
        return [sum(v for at, v in pairs if self.day(at) == day) for day in self.days]

    def report(self):
        revenue, units = self.revenue(), [self.unit("credits"), self.unit("pages")]
        return {
            "days": [str(day) for day in self.days],
            "time_zone": self.zone.key,
            "revenue": revenue,
            "subscribers": self.subscribers(),
            "trials": self.trials(),
            "units": units,
            "margin": self.margin(revenue, units),
        }

    def revenue(self):
        def back(p):
            return p.amount_milli * p.reversal.part // p.reversal.whole

        def totals(some):
            gross, refunded = sum(p.amount_milli for p in some), sum(map(back, some))
            money = {"gross": gross, "refunded": refunded, "net": gross - refunded}
            known = {name: milli / 1000 for name, milli in money.items() if some[0].currency}
            return {"currency": some[0].currency, "payments": len(some), **known}

        currencies, lines = defaultdict(list), defaultdict(list)
        for p in self.payments:
            if self.happened(p.purchased_at):
                currencies[p.currency].append(p)
                lines[p.product, p.provider, p.currency].append(p)
        unpriced = currencies.pop("", [])
        products = [{"product": k[0], "store": k[1]} | totals(v) for k, v in sorted(lines.items())]
        return {
            "currencies": [
                totals(some)
                | {
                    "daily_net": self.daily(
                        (p.purchased_at, (p.amount_milli - back(p)) / 1000) for p in some
                    )
                }
                for _, some in sorted(currencies.items())
            ],
            "products": sorted(products, key=lambda x: (x["currency"] or "~", -x.get("net", 0))),
            "unpriced_payments": len(unpriced),
            "daily_unpriced_payments": self.daily((p.purchased_at, 1) for p in unpriced),
            "sandbox_payments": sum(
                p.sandbox and self.happened(p.purchased_at) for p in self.all_payments
            ),
        }

    def kept(self):
        return [p for p in self.payments if p.product == "weekly" and not p.reversal.total]

    def subscribers(self):
        covered, tick = timedelta(days=7 + 3), timedelta.resolution

        def at(moment):
            return {
                p.user_id for p in self.kept() if timedelta() <= moment - p.purchased_at < covered
            }

        moments = {p.purchased_at + later for p in self.kept() for later in (timedelta(), covered)}
        moments = list(filter(self.happened, moments))
        new = self.daily((m, len(at(m) - at(m - tick))) for m in moments)
        lost = self.daily((m, len(at(m - tick) - at(m))) for m in moments)
        return {
            "at_start": len(at(min(self.start - tick, self.now))),
            "new": sum(new),
            "lost": sum(lost),
            "at_end": len(at(self.last_moment)),
            "daily_new": new,
            "daily_lost": lost,
        }

    def trials(self):
        ended = [trial for trial in self.history.trials if self.happened(trial[2])]
        return {
            "started": sum(self.happened(start) for _, start, _ in self.history.trials),
            "ended": len(ended),
            "converted": sum(
                any(
                    p.user_id == user and start <= p.purchased_at <= end + timedelta(30)
                    for p in self.kept()
                )
                for user, start, end in ended
            ),
            "incomplete": False,
        }

    def unit(self, unit):
        entries = [e for e in self.journal if e["unit"] == unit]
        ours = [e for e in entries if self.happened(e["created_at"])]
        usage = [e for e in ours if e["target"] == "consumed"]
        refunds = [e for e in ours if e["source"] == "consumed"]

        def cost(entry):
            name = REASONS[entry["charged_for"]][2]
            each = COSTS.get((unit, name), 0.002 if unit == "credits" else None)
            return each and each * entry["amount_milli"] / 1000

        def totals(item=None):
            used, refunded = (
                [e for e in some if item in (None, REASONS[e["charged_for"]])]
                for some in (usage, refunds)
            )
            costs = [*map(cost, used)]
            return {
                "used": sum(e["amount_milli"] for e in used) / 1000,
                "refunded": sum(e["amount_milli"] for e in refunded) / 1000,
                **({} if None in costs else {"cost": sum(costs)}),
            }

        items = sorted({REASONS[e["charged_for"]] for e in usage + refunds})
        items = [dict(zip(("kind", "backend", "name"), i, strict=True)) | totals(i) for i in items]
        users = Counter()
        for entry in usage:
            users[str(entry["user_id"])] += entry["amount_milli"]
        return totals() | {
            "unit": unit,
            "daily_used": self.daily((e["created_at"], e["amount_milli"] / 1000) for e in usage),
            "daily_cost": self.daily((e["created_at"], cost(e)) for e in usage)
            if "cost" in totals()
            else [],
            "items": sorted(items, key=lambda item: -item["used"]),
            "heaviest_users": [{"user_id": u, "used": n / 1000} for u, n in users.most_common(3)],
            "outstanding": self.outstanding(entries),
        }

    def outstanding(self, entries):
        bought = {p.grant_id("credits") for p in self.history.purchases if not p.sandbox}
        amounts = dict.fromkeys(("bought", "given", "allowances", "debt"), 0)
        for e in entries:
            if e["created_at"] > self.last_moment:
                continue
            amounts["debt"] += e["amount_milli"] * (
                (e["source"] == "debt") - (e["target"] == "debt")
            )
            if not (e["expires_at"] and e["expires_at"] <= self.last_moment):
                kind = (
                    "bought"
                    if e["grant_id"] in bought
                    else "allowances"
                    if e["allowance"]
                    else "given"
                )
                amounts[kind] += e["amount_milli"] * (
                    (e["target"] == "grant") - (e["source"] == "grant")
                )
        return {kind: milli / 1000 for kind, milli in amounts.items()}

    def margin(self, revenue, units):
        cost = sum(item.get("cost", 0) for unit in units for item in unit["items"])
        margin = {"currency": "eur", "known_cost": cost}
        if all("cost" in unit for unit in units):
            margin["cost"] = cost
            if all(line["currency"] == "eur" for line in revenue["products"]):
                margin["amount"] = sum(line["net"] for line in revenue["products"]) - cost
        return margin


async def check_a_range(history, began):
    shop, choose = history.shop, history.random
    days_so_far = (shop.clock.now().date() - began).days
    count, zone = choose.choice([1, 1, 2, 7, 30, 90]), choose.choice(ZONES)
    first = began + timedelta(choose.randint(0, days_so_far + 2) - count // 2)
    sandbox = choose.random() < 0.3
    query = {
        "first_day": first,
        "last_day": first + timedelta(count - 1),
        "time_zone": zone,
        "include_sandbox": sandbox,
        "heaviest": 3,
        "compare": True,
    }
    reply, journal = ok(await shop.admin.get(REPORT, params=query)), await shop.sql(JOURNAL)
    for name, day in (("report", first), ("previous", first - timedelta(count))):
        found, expected = (
            reply[name],
            Expected(history, journal, day, count, zone, sandbox).report(),
        )
        assert bool(found["margin"].pop("unknown_because")) != ("amount" in expected["margin"])
        for unit in expected["units"] if name == "previous" else ():
            unit["heaviest_users"] = []
        for part, figures in expected.items():
            assert rounded(found[part]) == rounded(figures), (name, part, query)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
async def test_every_figure_follows_from_the_journal_and_the_purchases(shop, seed, monkeypatch):
    monkeypatch.setattr(rollup, "BATCH", 40)
    # Soon before the clocks change in St John's and on Lord Howe Island.
    began = date(shop.clock.now().year + 1, 3, 1)
    shop.clock.move_to(datetime.combine(began, time(), shop.clock.now().tzinfo))
    history = History(shop, random.Random(seed))
    for _ in range(3):
        await history.run(60)
        for _ in range(8):
            await check_a_range(history, began)

    # What is outstanding now is what the users see, once each has looked.
    for unit in ("credits", "pages"):
        balances = [await shop.account(user, unit).balance() for user in history.users]
        [now] = [u["outstanding"] for u in (await shop.report())["units"] if u["unit"] == unit]
        assert now.pop("debt") == sum(b.debt_milli for b in balances) / 1000
        has = sum(b.available_milli + b.held_milli for b in balances) / 1000
        assert sum(now.values()) == pytest.approx(has)
