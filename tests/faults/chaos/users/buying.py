"""Users who buy packs in each store, and get some of them refunded."""

import time
from fractions import Fraction
from functools import partial

from tests.fakes.revenuecat import SYNC
from tests.faults.chaos.auditor.packs import PACK, Purchase


async def _buy(app, store, *, refunded):
    # After the first time, mostly when credit is running low, and not always then.
    balance = (await app.call("GET", "/credits/balance"))["balance_seconds"]
    chance = 0.8 if balance < 10 else 0.4 if balance <= 20 else 0.1
    if app.random.random() > chance and app.diary.purchases and app.scene.seconds_left > 0:
        return False
    purchase = Purchase()
    if not (refund := await store(app, purchase)):
        return False
    share = 0
    while refunded and share < 1:
        await app.wait(3)
        purchase.refunds.append((time.time(), share := refund() or Fraction(1)))
        app.scene.notify()
        refunded = app.random.random() < 0.35
    return True


# Each store's function pays, and returns a function that refunds. If that may refund only a part,
# it returns the share that has then gone back in all.


async def _stripe(app, purchase):
    stripe, path = app.scene.outside.stripe, "/api/v1/stripe/checkout"
    status, checkout = await app.try_once("POST", path, json={"product": PACK})
    if status != 200:
        return None
    charge = stripe.charge_of(stripe.pay(checkout["session_id"]))
    _paid(app, purchase)
    _, seen = await app.try_once("POST", f"{path}/{checkout['session_id']}/verify")
    if seen.get("status") == "paid":
        purchase.confirmed_at = time.time()

    def refund():
        part = 1 + (charge["amount"] - charge["amount_refunded"]) // 3
        stripe.refund(charge, app.random.choice([None, part]))
        return Fraction(charge["amount_refunded"], charge["amount"])

    return refund


async def _apple(app, purchase, *, relayed=False):
    outside, apple = app.scene.outside, app.scene.outside.apple
    transaction = apple.buy(PACK, app)
    outside.queue_from_apple("ONE_TIME_CHARGE", transaction)
    copy = relayed and outside.revenuecat.buy(
        PACK, app, transaction_id=transaction["transactionId"]
    )
    signed = {"signed_transaction": apple.sign(transaction)}
    await _confirm(app, purchase, "/api/v1/apple/transactions", signed, relayed=relayed)

    def refund():
        outside.queue_from_apple("REFUND", apple.revoked(transaction))
        if copy:
            outside.revenuecat.refund(copy)

    return refund


async def _play(app, purchase, *, relayed=False):
    play, revenuecat = app.scene.outside.play, app.scene.outside.revenuecat
    token = purchase.play_token = play.buy(PACK, app)
    order = {"store": "PLAY_STORE", "transaction_id": play.order_id(token)}
    copy = relayed and revenuecat.buy(PACK, app, **order)
    bought = {"product_id": PACK, "purchase_token": token}
    await _confirm(app, purchase, "/api/v1/google/purchases", bought, relayed=relayed)

    def refund():
        play.refund(token)
        if copy:
            revenuecat.refund(copy)

    return refund


async def _revenuecat(app, purchase):
    transaction = app.scene.outside.revenuecat.buy(PACK, app)
    await _confirm(app, purchase, SYNC, {})
    return partial(app.scene.outside.revenuecat.refund, transaction)


def _paid(app, purchase):
    app.diary.purchases.append(purchase)
    app.scene.notify()


async def _confirm(app, purchase, path, body, *, relayed=False):
    """The app's own word races with the store's notification, and with RevenueCat's."""
    _paid(app, purchase)
    await app.wait(0.5)
    if relayed and app.random.random() < 0.5:
        await app.try_once("POST", SYNC, json={})
    await app.call("POST", path, json=body)
    purchase.confirmed_at = time.time()


_STORES = {
    "Stripe": _stripe,
    "Apple": _apple,
    "Play": _play,
    "RevenueCat": _revenuecat,
    "Apple and RevenueCat": partial(_apple, relayed=True),
    "Play and RevenueCat": partial(_play, relayed=True),
}
ACTIVITIES = {
    f"pack from {name}, {fate}": partial(_buy, store=store, refunded=fate == "refunded")
    for name, store in _STORES.items()
    for fate in ("kept", "refunded")
}
