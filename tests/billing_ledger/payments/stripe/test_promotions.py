from datetime import timedelta

from tests.billing_ledger.payments.market import CHECKOUT, WELCOME, purchases, seconds
from tests.stack import ok, refusal

CODES = "/api/v1/admin/promotion-codes"


def order(user, code, product="gpu_60_minutes"):
    return user.post(CHECKOUT, json={"product": product, "promotion_code": code})


async def test_a_discount_lowers_the_price_and_not_the_credit_up_to_its_limit(market, user):
    admin = await market.stack.sign_in_admin()
    ok(await admin.post(CODES, json={"code": "three-off", "amount_off": 3, "max_redemptions": 1}))
    ok(await admin.post(CODES, json={"code": "GIFT", "percent_off": 100}))
    await market.buy(user, "gpu_60_minutes", promotion_code=" Three-Off ")
    await market.buy(user, "gpu_60_minutes", promotion_code="gift")
    assert [one["amount"] for one in await purchases(user)] == [0, 6.99]
    assert await seconds(user) == WELCOME + 7200
    refusal(await order(user, "THREE-OFF"), 409, "CODE_USED_UP")

    page = ok(await admin.get(CODES, params={"limit": 1}))
    [older] = ok(await admin.get(CODES, params={"cursor": page["next_cursor"]}))["promotion_codes"]
    assert older.items() >= {"amount_off": 3, "redemptions": 1, "active": False}.items()
    ok(await admin.post(f"{CODES}/{page['promotion_codes'][0]['id']}/end"))
    refusal(await order(user, "GIFT"), 409, "CODE_EXPIRED")


async def test_a_code_works_only_for_its_products_and_until_it_expires(market, user):
    admin, tomorrow = await market.stack.sign_in_admin(), market.clock.now() + timedelta(days=1)
    offer = {"code": "SPRING", "percent_off": 20, "months": 3, "products": ["hobby_monthly"]}
    ok(await admin.post(CODES, json=offer | {"expires_at": tomorrow.isoformat()}))
    assert market.stripe.lists["coupon"][0]["duration_in_months"] == 3
    refusal(await admin.post(CODES, json=offer), 409, "CODE_TAKEN")
    refusal(await admin.post(f"{CODES}/promo_none/end"), 404)
    for named, fields in [
        ("discount", {}),
        ("code", {"code": "a b", "percent_off": 5}),
        ("percent_off", {"percent_off": 101}),
        ("amount_off", {"amount_off": 1.5, "currency": "JPY"}),
        ("products", {"percent_off": 5, "products": ["gold"]}),
        ("expires_at", {"percent_off": 5, "expires_at": "2020-01-01T00:00:00Z"}),
    ]:
        assert named in refusal(await admin.post(CODES, json={"code": "NEW"} | fields), 400)

    refusal(await order(user, "WINTER"), 404)
    assert "promotion_code" in refusal(await order(user, "SPRING"), 400)
    ok(await order(user, "SPRING", "hobby_monthly"))
    market.clock.move_to(tomorrow)
    refusal(await order(user, "SPRING", "hobby_monthly"), 409, "CODE_EXPIRED")


async def test_a_code_for_some_months_does_not_discount_a_whole_year(market, user):
    admin, offer = await market.stack.sign_in_admin(), {"percent_off": 50, "months": 3}
    yearly = offer | {"code": "YEAR", "products": ["viral_yearly"]}
    assert "months" in refusal(await admin.post(CODES, json=yearly), 400)
    ok(await admin.post(CODES, json=yearly | {"months": 12}))
    ok(await order(user, "YEAR", "viral_yearly"))

    ok(await admin.post(CODES, json=offer | {"code": "ANY"}))
    scope = market.stripe.lists["coupon"][-1]["applies_to"]["products"]
    assert "coinslot_viral_monthly" in scope
    assert not [product for product in scope if product.endswith("yearly")]
    assert "yearly" in refusal(await order(user, "ANY", "viral_yearly"), 400)
    ok(await order(user, "ANY", "viral_monthly"))
