"""Subscribers' whole lives. The clock is real, so every period but the last lasts only seconds."""

import time
from datetime import timedelta
from functools import partial
from uuid import uuid4

from tests.fakes.revenuecat import SYNC
from tests.fakes.stripe.subscriptions import item_of
from tests.faults.chaos.auditor.evidence import milli_of
from tests.faults.chaos.auditor.subscriptions import PLAN, UNIT, Subscription

_SHORT_SECONDS, _MONTH_SECONDS = 7, 30 * 86_400
# How long a renewal stays unpaid, and how long a subscriber goes on spending after the last event.
_UNPAID_SECONDS = _LAST_SECONDS = 3


class _Stripe:
    def __init__(self, app):
        self._app, self._stripe = app, app.scene.outside.stripe

    async def buy(self, seconds):
        order = {"json": {"product": PLAN}, "headers": {"idempotency-key": str(uuid4())}}
        checkout = await self._app.call("POST", "/api/v1/stripe/checkout", **order)
        session = self._stripe.pay(checkout["session_id"])
        self._subscription = self._stripe.get(session["subscription"])
        self.confirmation = f"/api/v1/stripe/checkout/{session['id']}/verify", None
        return self._end_period_in(seconds)

    def renew(self, seconds):
        self._stripe.renew(self._subscription)
        return self._end_period_in(seconds)

    def fail(self, seconds):
        self._stripe.declining.add(self._subscription["customer"])
        self._ends_at = self.renew(seconds + _UNPAID_SECONDS)

    def recover(self, _seconds):
        self._stripe.recover(self._subscription)
        return self._ends_at

    def give_up(self):
        self._stripe.void(self._invoice())
        self._stripe.cancel(self._subscription)

    def refund(self):
        self._stripe.refund(self._stripe.charge_of(self._invoice()))

    def dispute(self, outcome):
        dispute = self._stripe.dispute(self._stripe.charge_of(self._invoice()))
        self._stripe.close_dispute(dispute, outcome)

    def _invoice(self):
        return self._stripe.get(self._subscription["latest_invoice"])

    def _end_period_in(self, seconds):
        end = item_of(self._subscription)["current_period_end"] = self._stripe.now + seconds
        self._invoice()["_lines"][0]["period"]["end"] = end
        return end


class _Apple:
    def __init__(self, app):
        self._app, self._outside, self._apple = app, app.scene.outside, app.scene.outside.apple

    async def buy(self, seconds):
        self._last = self._apple.subscribe(PLAN, self._app, expiresDate=_ms_from_now(seconds))
        signed = {"signed_transaction": self._apple.sign(self._last)}
        self.confirmation = "/api/v1/apple/transactions", signed
        return self._tell("SUBSCRIBED")

    def renew(self, seconds, **fields):
        self._last = self._apple.follow(self._last, expiresDate=_ms_from_now(seconds), **fields)
        return self._tell("DID_RENEW")

    def fail(self, _seconds):
        self._tell("DID_FAIL_TO_RENEW", isInBillingRetryPeriod=True)

    def recover(self, seconds):
        return self.renew(seconds, purchaseDate=_ms_from_now(0))

    def give_up(self):
        self._tell("EXPIRED", autoRenewStatus=0)

    def refund(self):
        self._last = self._apple.revoked(self._last)
        self._tell("REFUND", autoRenewStatus=0)

    def _tell(self, kind, **renewal):
        self._outside.queue_from_apple(kind, self._last, **renewal)
        return self._last["expiresDate"] / 1000


class _Play:
    def __init__(self, app):
        self._app, self._play = app, app.scene.outside.play

    async def buy(self, seconds):
        with self._play.periods_of(timedelta(seconds=seconds)):
            self._token = self._play.subscribe(f"{PLAN}:monthly", self._app)
        bought = {"product_id": PLAN, "purchase_token": self._token}
        self.confirmation = "/api/v1/google/purchases", bought
        return self._play.expiry(self._token).timestamp()

    def renew(self, seconds):
        with self._play.periods_of(timedelta(seconds=seconds)):
            self._play.renew(self._token)
        return self._play.expiry(self._token).timestamp()

    recover = renew

    def fail(self, _seconds):
        self._play.hold(self._token)

    def give_up(self):
        self._play.expire(self._token)

    def refund(self):
        self._play.refund(self._token)


class _RevenueCat:
    confirmation = SYNC, {}

    def __init__(self, app):
        self._app, self._revenuecat = app, app.scene.outside.revenuecat

    async def buy(self, seconds):
        period = {"store": "AMAZON", "expiration_at_ms": _ms_from_now(seconds)}
        self._last = self._revenuecat.subscribe(PLAN, self._app, **period)
        return self._last["expiration_at_ms"] / 1000

    def renew(self, seconds, **fields):
        ends_ms = _ms_from_now(seconds)
        self._last = self._revenuecat.renew(self._last, expiration_at_ms=ends_ms, **fields)
        return ends_ms / 1000

    def fail(self, _seconds):
        self._revenuecat.fail_to_renew(self._last)

    def recover(self, seconds):
        return self.renew(seconds, purchased_at_ms=_ms_from_now(0))

    def give_up(self):
        self._revenuecat.expire(self._last)

    def refund(self):
        self._revenuecat.refund(self._last)


async def _live(app, store, ending, last_event=None):
    """Buy, renew, and fail to renew. Unless it lapses then, a late payment buys a whole month."""
    store = store(await app.sign_in())

    async def paid(until):
        app.diary.subscription.paid_at.append(time.time())
        await _spend_until(app, min(until, time.time() + _SHORT_SECONDS))

    first_ends_at = await store.buy(_SHORT_SECONDS)
    app.diary.subscription = Subscription(ending=ending)
    app.scene.notify()
    await app.try_once("POST", store.confirmation[0], json=store.confirmation[1])
    await paid(first_ends_at)
    await paid(store.renew(_SHORT_SECONDS))
    store.fail(_MONTH_SECONDS)
    await _spend_until(app, time.time() + _UNPAID_SECONDS)
    if ending != "lapsed":
        await paid(store.recover(_MONTH_SECONDS))
    if last_event:
        last_event(store)
        await _spend_until(app, time.time() + _LAST_SECONDS)
    return True


async def _spend_until(app, moment):
    """The team's own server charges the user whatever they have."""
    app.scene.notify()
    while time.time() < moment:
        await app.wait(0.8)
        _, seen = await app.try_once("GET", "/api/v1/credits")
        if left := sum(one["available"] for one in seen.get("credits", ()) if one["unit"] == UNIT):
            charge = await app.scene.staff.charge(app, UNIT, left)
            if "charge_id" in charge:
                app.diary.subscription.spent.append((time.time(), milli_of(left)))


def _ms_from_now(seconds):
    return int(1000 * (time.time() + seconds))


_STORES = {"Stripe": _Stripe, "Apple": _Apple, "Play": _Play, "RevenueCat": _RevenueCat}
_LIVES = {
    f"{name} subscription, {fate}": (store, ending, last_event)
    for name, store in _STORES.items()
    for fate, ending, last_event in [
        ("kept", "kept", None),
        ("lapsed", "lapsed", store.give_up),
        ("refunded", "reversed", store.refund),
    ]
} | {
    "Stripe subscription, dispute lost": (_Stripe, "reversed", lambda store: store.dispute("lost")),
    "Stripe subscription, dispute won": (_Stripe, "kept", lambda store: store.dispute("won")),
}
ACTIVITIES = {
    name: partial(_live, store=store, ending=ending, last_event=last_event)
    for name, (store, ending, last_event) in _LIVES.items()
}
