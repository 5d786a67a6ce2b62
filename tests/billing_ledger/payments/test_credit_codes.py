import asyncio
from datetime import timedelta

import pytest

from tests.billing_ledger.payments.market import WELCOME, purchases, seconds
from tests.stack import ok, refusal

CODES = "/api/v1/admin/credit-codes"
MINUTE = {"credits": {"gpu_seconds": 60}}


@pytest.fixture
def settings():
    """Codes need no store."""
    return {}


def redeem(user, code):
    return user.post("/api/v1/credit-codes/redeem", json={"code": code})


async def test_a_code_is_redeemed_once_for_each_user_however_it_is_typed(stack):
    admin, user = await stack.sign_in_admin(), await stack.sign_in()
    ok(await admin.post(CODES, json=MINUTE | {"code": "launch-26"}))
    spellings = ["LAUNCH26", " launch 26\n", "Launch\N{EN DASH}26", "\N{FULLWIDTH DIGIT TWO}"]
    spellings[-1] = f"launch{spellings[-1]}6"
    replies = await asyncio.gather(*(redeem(user, typed) for typed in spellings))
    assert sorted(reply.status_code for reply in replies) == [200, 409, 409, 409]
    refusal(await redeem(user, "launch26"), 409, "CODE_ALREADY_REDEEMED")
    assert await seconds(user) == WELCOME + 60
    [purchase] = await purchases(user)
    assert (purchase["provider"], purchase["credits"]) == ("code", MINUTE["credits"])
    assert ok(await admin.get(f"/api/v1/admin/users/{user.id}/purchases"))["purchases"] == [
        purchase
    ]

    for _ in range(5):
        refusal(await redeem(user, "launch27"), 404)
    refusal(await redeem(user, "launch28"), 429)


async def test_a_code_stops_at_its_limit_its_expiry_or_when_it_is_ended(stack):
    admin, soon = await stack.sign_in_admin(), stack.clock.now() + timedelta(minutes=5)
    limited, expiring, ended = [
        ok(await admin.post(CODES, json=MINUTE | terms))["credit_code"]
        for terms in ({"max_redemptions": 2}, {"expires_at": soon.isoformat()}, {})
    ]
    users = [await stack.sign_in() for _ in range(5)]
    replies = await asyncio.gather(*(redeem(user, limited["code"]) for user in users))
    assert [reply.json().get("code") for reply in replies].count("CODE_USED_UP") == 3
    ok(await admin.post(f"{CODES}/{ended['id']}/end"))
    refusal(await redeem(users[0], ended["code"]), 409, "CODE_EXPIRED")
    ok(await redeem(users[0], expiring["code"]))
    stack.clock.move_to(soon)
    refusal(await redeem(users[1], expiring["code"]), 409, "CODE_EXPIRED")
    assert [one["redemptions"] for one in ok(await admin.get(CODES))["credit_codes"]] == [0, 1, 2]


async def test_a_bad_code_is_not_made(stack):
    admin = await stack.sign_in_admin()
    for named, fields in [
        ("credits", {"credits": {}}),
        ("credits", {"credits": {"jobs": -1}}),
        ("credits", {"credits": {"jobs": "NaN"}}),
        ("unit", {"credits": {"gold": 1}}),
        ("code", {"code": "a-b"}),
        ("expires_at", {"expires_at": "2020-01-01T00:00:00Z"}),
    ]:
        assert named in refusal(await admin.post(CODES, json=MINUTE | fields), 400)
    ok(await admin.post(CODES, json=MINUTE | {"code": "TAKEN"}))
    refusal(await admin.post(CODES, json=MINUTE | {"code": "ta-ken"}), 409, "CODE_TAKEN")
    refusal(await (await stack.sign_in()).post(CODES, json=MINUTE), 403)
