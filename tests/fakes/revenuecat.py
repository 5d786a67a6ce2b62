"""RevenueCat's webhook events and `GET /v1/subscribers/{id}`. It was written from their documents.

A transaction is a dict of an event's fields. Names that start with `_` are the fake's own.
"""

import functools
import hashlib
import hmac
import itertools
import json
from datetime import UTC, datetime
from uuid import uuid4

from aiohttp import web

from coinslot.local.ports import LOOPBACK
from tests.fakes.app_store import milliseconds

SECRET_KEY = "sk_of_the_fake"
AUTHORIZATION = "Bearer webhook-value-of-the-fake"
SIGNING_SECRET = "signing-secret-of-the-fake"
WEBHOOK = "/api/v1/revenuecat/webhook"
SYNC = "/api/v1/revenuecat/sync"
DAY_MS = 86_400_000


def anonymous_id():
    return f"$RCAnonymousID:{uuid4().hex}"


def _date(ms):
    """A customer's record has whole seconds."""
    return ms and f"{datetime.fromtimestamp(ms // 1000, UTC):%FT%TZ}"


class Account:
    def __init__(self, clock):
        self.clock = clock
        self.transactions = []
        self._events = []
        # By app user id, all the ids of its customer, the first one first.
        self._aliases = {}
        self._numbers = itertools.count(3_000_000_000)
        self._last_ms = 0

    def take_events(self):
        taken, self._events = self._events, []
        return taken

    def buy(self, product, user, **fields):
        return self._add("NON_RENEWING_PURCHASE", product, user, fields)

    def subscribe(self, product, user, days=30, kind="INITIAL_PURCHASE", **fields):
        start = fields.setdefault("purchased_at_ms", milliseconds(self.clock.now()))
        period = {"expiration_at_ms": start + days * DAY_MS, "_subscribed_ms": start}
        return self._add(kind, product, user, period | fields)

    def renew(self, earlier, product=None, **fields):
        """The next period. By default it begins as the earlier one ends."""
        names = ("store", "environment", "original_transaction_id", "_subscribed_ms")
        kept = {name: earlier[name] for name in names}
        kept["purchased_at_ms"] = earlier["expiration_at_ms"]
        if earlier["store"] == "STRIPE":
            kept["transaction_id"] = earlier["transaction_id"]
        if earlier["store"] == "PLAY_STORE":
            first, _, number = earlier["transaction_id"].partition("..")
            kept["transaction_id"] = f"{first}..{int(number or -1) + 1}"
        product = product or earlier["product_id"]
        return self.subscribe(product, earlier["_user"], kind="RENEWAL", **kept | fields)

    def upgrade(self, earlier, product, **fields):
        """The old plan ends now. At Google the new one is another subscription."""
        self.emit("PRODUCT_CHANGE", earlier, new_product_id=product)
        now = earlier["expiration_at_ms"] = milliseconds(self.clock.now())
        if earlier["store"] != "PLAY_STORE":
            return self.renew(earlier, product, **{"purchased_at_ms": now} | fields)
        return self.subscribe(product, earlier["_user"], **{"store": "PLAY_STORE"} | fields)

    def cancel(self, transaction):
        transaction["_unsubscribed_ms"] = milliseconds(self.clock.now())
        self.emit("CANCELLATION", transaction, cancel_reason="UNSUBSCRIBE")

    def expire(self, transaction):
        transaction |= {"_unsubscribed_ms": milliseconds(self.clock.now()), "_failed_ms": None}
        self.emit("EXPIRATION", transaction, expiration_reason="UNSUBSCRIBE")

    def fail_to_renew(self, transaction, grace_days=0):
        now = transaction["_failed_ms"] = milliseconds(self.clock.now())
        grace_ms = transaction["_grace_ms"] = now + grace_days * DAY_MS if grace_days else None
        # Google counts the grace period into the expiry.
        if grace_ms and transaction["store"] == "PLAY_STORE":
            transaction["expiration_at_ms"] = grace_ms
        self.emit("BILLING_ISSUE", transaction, grace_period_expiration_at_ms=grace_ms)
        self.emit("CANCELLATION", transaction, cancel_reason="BILLING_ERROR")

    def refund(self, transaction):
        now = transaction["_refunded_ms"] = self._moment()
        if transaction["expiration_at_ms"]:
            transaction["expiration_at_ms"] = min(now, transaction["expiration_at_ms"])
        price = -transaction["price_in_purchased_currency"]
        fields = {"cancel_reason": "CUSTOMER_SUPPORT", "price_in_purchased_currency": price}
        self.emit("CANCELLATION", transaction, **fields)

    def reverse_refund(self, transaction):
        transaction["_refunded_ms"] = None
        self.emit("REFUND_REVERSED", transaction)

    def log_in(self, anonymous, user):
        """The two ids become one customer. No event says so."""
        self._aliases[anonymous] = self._aliases[user.id] = [anonymous, user.id]

    def transfer(self, giver, taker):
        """The taker restores purchases with the giver's store account."""
        for transaction in self._held_by(giver.id):
            transaction["_user"] = taker.id
        self.emit("TRANSFER", transferred_from=[giver.id], transferred_to=[taker.id])

    def emit(self, kind, transaction=None, **fields):
        event = {"id": str(uuid4()).upper(), "type": kind, "event_timestamp_ms": self._moment()}
        if transaction:
            ids = self._ids_of(transaction["_user"])
            event |= {"app_user_id": ids[-1], "original_app_user_id": ids[0], "aliases": ids}
            event |= {name: value for name, value in transaction.items() if name[0] != "_"}
        self._events.append({"api_version": "1.0", "event": event | {"app_id": "app1"} | fields})

    def record_of(self, app_user_id):
        """It has no quantity, no original transaction id, and only each product's last period."""
        subscriptions, others = {}, {}
        for one in self._held_by(app_user_id):
            product, _, plan = one["product_id"].partition(":")
            entry = {
                "store": one["store"].lower(),
                "store_transaction_id": one["transaction_id"],
                "is_sandbox": one["environment"] == "SANDBOX",
                "purchase_date": _date(one["purchased_at_ms"]),
                "original_purchase_date": _date(one.get("_subscribed_ms", one["purchased_at_ms"])),
                "price": {"amount": one["price_in_purchased_currency"], "currency": "USD"},
            }
            if one["expiration_at_ms"]:
                subscriptions[product] = entry | {
                    "product_plan_identifier": plan or None,
                    "expires_date": _date(one["expiration_at_ms"]),
                    "period_type": one["period_type"].lower(),
                    "ownership_type": "FAMILY_SHARED" if one["is_family_share"] else "PURCHASED",
                    "unsubscribe_detected_at": _date(one.get("_unsubscribed_ms")),
                    "billing_issues_detected_at": _date(one.get("_failed_ms")),
                    "grace_period_expires_date": _date(one.get("_grace_ms")),
                    "refunded_at": _date(one.get("_refunded_ms")),
                    "auto_resume_date": None,
                }
            elif not one.get("_refunded_ms"):
                others.setdefault(product, []).append(entry | {"id": uuid4().hex[:10]})
        subscriber = {"subscriptions": subscriptions, "non_subscriptions": others}
        subscriber |= {"original_app_user_id": self._ids_of(app_user_id)[0], "entitlements": {}}
        return {"request_date_ms": self._moment(), "subscriber": subscriber}

    def _add(self, kind, product, user, fields):
        number = str(next(self._numbers))
        if fields.get("store") == "PLAY_STORE":
            number = f"GPA.3300-0000-0000-{number[-5:]}"
        transaction = {
            "_user": getattr(user, "id", user),
            "store": "APP_STORE",
            "environment": "PRODUCTION",
            "product_id": product,
            "transaction_id": number,
            "original_transaction_id": fields.get("transaction_id", number),
            "purchased_at_ms": milliseconds(self.clock.now()),
            "expiration_at_ms": None,
            "period_type": "NORMAL",
            "is_family_share": False,
            "entitlement_ids": None,
            "currency": "USD",
            "price_in_purchased_currency": 1.99,
            **fields,
        }
        self.transactions.append(transaction)
        self.emit(kind, transaction)
        return transaction

    def _ids_of(self, app_user_id):
        return self._aliases.get(app_user_id, [app_user_id])

    def _held_by(self, app_user_id):
        return [one for one in self.transactions if one["_user"] in self._ids_of(app_user_id)]

    def _moment(self):
        """Each is after the last, though the test's clock stands still."""
        self._last_ms = max(self._last_ms + 1, milliseconds(self.clock.now()))
        return self._last_ms


class FakeRevenueCat(Account):
    def __init__(self, clock):
        super().__init__(clock)
        # aiohttp middlewares. A test may change the list at any time.
        self.faults = []

    async def __aenter__(self):
        app = web.Application()
        app.router.add_get("/v1/subscribers/{id}", self._through_faults)
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.01, handler_cancellation=True
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, LOOPBACK, 0).start()
        self.settings = {
            "revenuecat_api_url": f"http://{LOOPBACK}:{self._runner.addresses[0][1]}",
            "revenuecat_secret_key": SECRET_KEY,
            "revenuecat_webhook_authorization": AUTHORIZATION,
            "revenuecat_signing_secret": SIGNING_SECRET,
        }
        self.environment = {f"COINSLOT_{k.upper()}": v for k, v in self.settings.items()}
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    def signature(self, body, secret=SIGNING_SECRET, age_seconds=0):
        sent_at = int(self.clock.now().timestamp()) - age_seconds
        digest = hmac.new(secret.encode(), b"%d.%s" % (sent_at, body), hashlib.sha256)
        return f"t={sent_at},v1={digest.hexdigest()}"

    async def post(self, http, event, authorization=AUTHORIZATION, **signing):
        body = event if isinstance(event, bytes) else json.dumps(event).encode()
        headers = {
            "authorization": authorization,
            "content-type": "application/json",
            "x-revenuecat-webhook-signature": self.signature(body, **signing),
        }
        return await http.post(WEBHOOK, content=body, headers=headers)

    async def _through_faults(self, request):
        handler = self._subscriber
        for fault in reversed(self.faults):
            handler = functools.partial(fault, handler=handler)
        return await handler(request)

    async def _subscriber(self, request):
        if request.headers.get("Authorization") != f"Bearer {SECRET_KEY}":
            return web.json_response({"code": 7225, "message": "Invalid API Key."}, status=401)
        app_user_id = request.match_info["id"]
        status = 200 if self._held_by(app_user_id) else 201
        return web.json_response(self.record_of(app_user_id), status=status)
