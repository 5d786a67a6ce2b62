"""A stack with both stores, and the steps that payment tests are made of."""

from contextlib import AsyncExitStack, contextmanager
from datetime import UTC, datetime
from unittest import mock
from uuid import UUID

from coinslot import catalog
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.api.payments.v1.events_pb2 import PaidTierChanged
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import Inbox
from coinslot.billing_ledger.providers import registry
from coinslot.billing_ledger.providers.registry import PaymentSettings
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.fakes.stripe.server import post_event
from tests.fakes.stripe.subscriptions import item_of
from tests.stack import ok

RETURN_URLS = "https://jam.example/shop,jam://paid"
WELCOME = 600
HOBBY, CREATOR, VIRAL = 1_800, 7_200, 28_800
PLAN = "/api/v1/stripe/subscription"
CHECKOUT = "/api/v1/stripe/checkout"
INBOX = "/api/v1/admin/payments/inbox"


async def seconds(user):
    return ok(await user.get("/credits/balance"))["balance_seconds"]


async def credit(user, unit="gpu_seconds"):
    """What is available, and what is owed."""
    [found] = [
        one for one in ok(await user.get("/api/v1/credits"))["credits"] if one["unit"] == unit
    ]
    return found["available"], found["debt"]


async def purchases(user):
    return ok(await user.get("/api/v1/purchases"))["purchases"]


async def subscription(user):
    return ok(await user.get("/api/v1/subscriptions"))["subscriptions"][0]


async def reaches(user, tier, gpu_seconds=None):
    """Wait until entitlement has heard, and has told the ledger."""
    seen = []

    async def there():
        response = await user.get("/api/v1/users/me/billing")
        # After a restart of the ledger, entitlement takes a moment to find it again.
        if response.status_code == 503:
            return False
        billing = ok(response)
        seen[:] = billing["tier"], await seconds(user)
        return seen[0] == tier and gpu_seconds in (None, seen[1]) and billing

    try:
        return await eventually(there, timeout=15)
    except AssertionError as failure:
        failure.add_note(f"Last seen: {seen}. Wanted: {[tier, gpu_seconds]}.")
        raise


def change(user, product):
    return user.post(f"{PLAN}/change", json={"product": product})


class Market:
    def __init__(self, stack, stripe, apple):
        self.stack, self.stripe, self.apple, self.clock = stack, stripe, apple, stack.clock

    async def sign_in(self):
        user = await self.stack.sign_in()
        await reaches(user, "free", WELCOME)
        return user

    async def without_credit(self, name=None):
        """A user who has spent the welcome credit, so that their balance is their allowance."""
        user = await self.stack.sign_in(name)
        await self.use_up(user)
        return user

    async def state(self, user):
        """The tier and the GPU seconds, once entitlement has heard of every payment so far."""
        versions = "SELECT id, version FROM {} WHERE user_id = $1 AND version > 0 ORDER BY id"

        async def heard():
            told = await self.sql(versions.format("paid_tiers"), UUID(user.id))
            known = await self.stack.sql(
                "entitlement", versions.format("tier_grants"), UUID(user.id)
            )
            return told == known

        await eventually(heard)
        return ok(await user.get("/api/v1/users/me/billing"))["tier"], await seconds(user)

    async def use_up(self, user):
        """Spend all their GPU seconds, and say how many that was."""
        _, left = await self.state(user)
        if left:
            await self.spend(user, left)
        return left

    async def delete_and_return(self, user):
        """The same person, with a new account."""
        ok(await user.delete("/api/v1/users/me"))
        query = "SELECT FROM deleted_users WHERE user_id = $1"
        await eventually(lambda: self.sql(query, UUID(user.id)))
        await self.processed()
        return await self.stack.sign_in(user.name)

    def move_into(self, subscription, share):
        """Move the clock to this share of a Stripe subscription's current period."""
        item = item_of(subscription)
        start, end = item["current_period_start"], item["current_period_end"]
        self.clock.move_to(datetime.fromtimestamp(round(start + share * (end - start)), UTC))

    def last_charge(self, subscription):
        return self.stripe.charge_of(self.stripe.get(subscription["latest_invoice"]))

    async def sql(self, sql, *arguments):
        return await self.stack.sql("billing-ledger", sql, *arguments)

    async def spend(self, user, amount, unit="gpu_seconds"):
        return await Client(self.stack, user.id, unit).debit(round(amount * 1000))

    async def checkout(self, user, product, **fields):
        return ok(await user.post(CHECKOUT, json={"product": product, **fields}))["session_id"]

    async def verify(self, user, session_id):
        return await user.post(f"{CHECKOUT}/{session_id}/verify")

    async def buy(self, user, product, **fields):
        """Through Stripe, with every event delivered. Returns the session, or its subscription."""
        session = self.stripe.pay(await self.checkout(user, product, **fields))
        await self.deliver()
        return self.stripe.get(session["subscription"] or session["id"])

    async def post(self, events=None):
        for event in self.stripe.take_events() if events is None else events:
            ok(await post_event(self.stack.http, event))

    async def deliver(self, events=None):
        await self.post(events)
        await self.processed()

    async def submit(self, user, transaction):
        signed = transaction if isinstance(transaction, str) else self.apple.sign(transaction)
        return await user.post("/api/v1/apple/transactions", json={"signed_transaction": signed})

    async def notify(self, *bodies):
        for body in bodies:
            ok(await self.stack.http.post("/api/v1/apple/notifications", json=body))
            await self.processed()

    async def processed(self):
        """Wait until each entry has had its first try."""
        untried = "SELECT FROM inbox WHERE status = 'pending' AND failures = 0 AND type <> $1"

        async def none_left():
            return not await self.sql(untried, "period_begins")

        await eventually(none_left)

    @contextmanager
    def no_worker(self):
        """Entries are stored and the worker finds none, as if its process had died."""
        add = Inbox.add

        async def add_for_later(inbox, tx, new_entry, due_at=None):
            await add(inbox, tx, new_entry, due_at or self.clock.now().replace(year=2999))

        with mock.patch.object(Inbox, "add", add_for_later):
            yield

    async def restart(self, **settings):
        self.stack.settings |= settings
        await self.stack.stop("billing-ledger")
        await self.stack.start("billing-ledger")

        async def answers():
            return (await self.stack.http.get("/api/v1/products")).is_success

        await eventually(answers)

    async def reconcile(self):
        host, settings = self.stack.hosts["billing-ledger"], PaymentSettings(**self.stack.settings)
        deps = PaymentDependencies(
            host.database, host.outbox, catalog.load(self.stack.settings["catalog"]), self.clock
        )
        async with AsyncExitStack() as resources:
            connections = await registry.connect(settings, deps, resources)
            return await registry.reconciliation(deps, self.stack.database_url, connections).run()

    async def notices(self, user):
        """The types of their payment notices."""
        events = await self.stack.events(NoticeIssued)
        return [e.type for e in events if e.user_id == user.id and e.type.startswith("payment.")]

    async def tier_events(self, user):
        return [e for e in await self.stack.events(PaidTierChanged) if e.user_id == user.id]
