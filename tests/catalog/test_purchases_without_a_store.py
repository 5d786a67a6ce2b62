"""Buying the starter catalog's products with no store."""

import asyncio

import pytest

from coinslot.cli.init import init
from coinslot.gateway.render import render
from coinslot.gateway.settings import GatewaySettings
from tests.clock import eventually
from tests.needs import SIGN_IN
from tests.stack import ok, refusal

pytestmark = pytest.mark.services(*SIGN_IN)

ROUTE = "/api/v1/test-purchases"


@pytest.fixture
def settings(tmp_path):
    init(tmp_path)
    with (tmp_path / "catalog.toml").open("a") as file:
        file.write('[products.retired]\nlabel = "Old"\ntier = "pro"\non_sale = false\n')
    return {"catalog": tmp_path / "catalog.toml"}


def buy(user, product, key=None):
    return user.post(ROUTE, {"idempotency-key": key} if key else {}, json={"product": product})


async def standing(user):
    billing = ok(await user.get("/api/v1/users/me/billing"))
    return billing["tier"], billing["usage"][0]["remaining"]


async def test_a_pack_is_given_once_for_each_key_and_bad_input_buys_nothing(stack):
    user, other = await stack.sign_in(), await stack.sign_in()
    racing = await asyncio.gather(*(buy(user, " Pack_100 ", "k") for _ in range(4)))
    [purchase_id] = {ok(reply)["purchase"]["id"] for reply in racing}
    assert ok(await buy(other, "pack_100", "k"))["purchase"]["id"] != purchase_id
    refusal(await buy(user, "pro_monthly", "k"), 409, "IDEMPOTENCY_KEY_REUSED")
    refusal(await buy(user, "pack_100", "k" * 201), 400)
    refusal(await buy(user, ""), 400)
    for product in ("pack_5", "retired"):
        assert "pack_100, pro_monthly." in refusal(await buy(user, product), 400)
    assert await standing(user) == await standing(other) == ("basic", 120)

    ok(await buy(user, "pack_100"))
    assert await standing(user) == ("basic", 220)
    listed = ok(await user.get("/api/v1/purchases"))["purchases"]
    assert [(p["provider"], p["sandbox"], p["amount"]) for p in listed] == [("test", True, 0)] * 2


async def test_a_subscription_gives_its_tier_for_one_period(stack):
    user = await stack.sign_in()

    async def is_on(tier, credit):
        return await standing(user) == (tier, credit)

    assert ok(await buy(user, "pro_monthly"))["subscription"]["status"] == "active"
    await eventually(lambda: is_on("pro", 520))
    stack.clock.advance(days=32)
    await eventually(lambda: is_on("basic", 20))
    ok(await buy(user, "pro_monthly"))
    await eventually(lambda: is_on("pro", 520))
    assert len(ok(await user.get("/api/v1/subscriptions"))["subscriptions"]) == 1


@pytest.mark.parametrize("mode", ["development", "production"])
def test_only_development_has_the_route(tmp_path, mode):
    config = render(GatewaySettings(mode=mode), tmp_path).read_text()
    assert ("MakeTestPurchase" in config) == (mode == "development")
