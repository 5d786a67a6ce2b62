"""A catalog with costs, and direct ways to record what stores report."""

from uuid import UUID, uuid4

from coinslot import catalog
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import Goods, Provider, Purchase
from tests.billing_ledger.client import Client
from tests.stack import ok

REPORT = "/api/v1/admin/report"
CATALOG = """
modules = []
default_tier = "basic"
units.credits = {label = "credits", cost = 0.002}
units.pages = {label = "pages"}
tiers = {basic = {rank = 0}, pro = {rank = 1}}
trial = {tier = "pro", days = 7}

[products]
pack = {label = "Pack", credits = {credits = 100}, price = 4.99, currency = "eur"}
weekly = {label = "Weekly", tier = "pro", interval = "week", price = 3, currency = "eur"}

[backends.chat]
kind = "openai"
url = "http://127.0.0.1:1"
unit = "credits"
models."llama:8b" = {input_per_million = 1, cost = 0.01}

[backends.photo]
kind = "http"
url = "http://127.0.0.1:1"
unit = "credits"
routes."POST /upscale" = {per_call = 4}

[tasks.scan]
kind = "http"
url = "http://127.0.0.1:1"
unit = "pages"
per_call = 1
cost = 0.5
"""


class Shop:
    def __init__(self, stack, admin):
        self.stack, self.admin, self.clock = stack, admin, stack.clock
        host, sold = stack.hosts["billing-ledger"], catalog.load(stack.settings["catalog"])
        self.deps = PaymentDependencies(host.database, host.outbox, sold, stack.clock)

    def account(self, user_id=None, unit="credits"):
        return Client(self.stack, user_id, unit)

    async def report(self, **query):
        return ok(await self.admin.get(REPORT, params=query))["report"]

    async def sell(self, user_id, product="pack", provider="stripe", **fields):
        goods = Goods({"credits": 100_000}) if product == "pack" else Goods()
        usual = {"amount_milli": 4990, "currency": "eur", "purchased_at": self.clock.now()}
        purchase = Purchase(
            Provider(provider),
            uuid4().hex,
            UUID(str(user_id)),
            product=product,
            goods=goods,
            **usual | fields,
        )
        await self.record(purchase)
        return purchase

    async def record(self, purchase):
        async with self.deps.database.transaction() as tx:
            await self.deps.purchases.record(tx, purchase)

    async def sql(self, sql, *arguments):
        return await self.stack.sql("billing-ledger", sql, *arguments)
