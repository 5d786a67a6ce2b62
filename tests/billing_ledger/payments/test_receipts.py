"""Support finds a buyer by whichever id the customer or the store's dashboard shows."""

from tests.stack import ok


async def test_each_id_of_a_payment_finds_its_buyer(market, stripe, apple, user):
    admin = await market.stack.sign_in_admin()

    async def found(store_id):
        reply = await admin.get("/api/v1/admin/payments/receipts", params={"store_id": store_id})
        return [(one["user_id"], one["product"]) for one in ok(reply)["matches"]]

    session = await market.buy(user, "gpu_60_minutes")
    plan = await market.buy(user, "hobby_monthly")
    for product, charge, more in (
        ("gpu_60_minutes", stripe.charge_of(session), [session["id"]]),
        ("hobby_monthly", market.last_charge(plan), [plan["id"], plan["latest_invoice"]]),
    ):
        for store_id in (charge["id"], f" {charge['payment_intent']}\n", *more):
            assert await found(store_id) == [(user.id, product)], store_id

    first = apple.subscribe("viral_monthly", user)
    renewal = apple.follow(first)
    await market.notify(*(apple.notification("DID_RENEW", one) for one in (first, renewal)))
    for transaction in (first, renewal):
        assert await found(transaction["transactionId"]) == [(user.id, "viral_monthly")]
    for unknown in ("ch_nothing", "pi_nothing", "ch_../customers", "1"):
        assert await found(unknown) == []
