"""Subscribers who come from another system, and finding who is behind a store's id."""

from tests.billing_ledger.payments.market import INBOX, purchases, reaches
from tests.cli.conftest import cli  # noqa: F401
from tests.clock import eventually
from tests.stack import ok

# ruff: noqa: F811


async def test_a_running_subscription_comes_along_and_ends_when_it_is_cancelled(market, cli):
    stripe, running = market.stripe, {}
    # Bo has an account here already, and with it a customer.
    bo = await market.stack.sign_in("bo")
    await market.checkout(bo, "hobby_monthly")
    for name in ("ada", "bo"):
        customer = stripe.add("customer", "cus")["id"]
        running[name] = stripe.subscribe(customer, stripe.price_of("creator_monthly"))
    await market.deliver()
    rows = [f"mock,{name},creator,{one['customer']}" for name, one in running.items()]
    await cli.import_lines("provider,subject,tier,stripe_customer", *rows, "mock,cy,,cus_gone")
    ada = await market.stack.sign_in("ada")
    for user in (ada, bo):
        await reaches(user, "creator")
        current = "SELECT id FROM stripe_customers WHERE user_id = $1 AND current"
        assert (await market.sql(current, user.id))[0]["id"] == running[user.name]["customer"]

    stripe.cancel(running["ada"])
    await market.deliver()
    await reaches(ada, "free")

    await market.stack.sign_in("cy")

    async def parked():
        return ok(await cli.admin.get(INBOX, params={"status": "parked"}))["entries"]

    assert "no customer cus_gone" in (await eventually(parked))[0]["error"]


async def test_a_stores_id_finds_the_user_who_paid(market, user, cli):
    other, transaction = await market.sign_in(), market.apple.buy("creator_for_good")
    ok(await market.submit(other, transaction))
    subscription = await market.buy(user, "hobby_monthly")
    [invoice] = await purchases(user)
    for store_id, payer, provider in [
        (subscription["id"], user, "stripe"),
        (f" {invoice['store_id']} ", user, "stripe"),
        (transaction["transactionId"], other, "apple"),
    ]:
        [match] = (await cli.json("users", "find-receipt", store_id))["matches"]
        assert (match["user_id"], match["provider"]) == (payer.id, provider)
    assert await cli.text("users", "find-receipt", "in_unknown") == "No matches.\n"
