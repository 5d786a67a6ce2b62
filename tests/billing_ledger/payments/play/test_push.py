"""Only the operator's Pub/Sub may push, and its acknowledgement never waits for Google's API."""

import base64

import jwt
import pytest

from tests.fakes.play.server import ADDRESS, hanging
from tests.stack import ok, refusal

ROUTE = "/api/v1/google/notifications"


async def test_a_push_needs_googles_token_for_our_audience_and_account(shop, market, play, user):
    http, now = market.stack.http, int(market.clock.now().timestamp())
    play.buy("gpu_60_minutes", user)
    [news] = play.take_notifications()
    claims = jwt.decode(play.push_token(), options={"verify_signature": False})
    for token, named in (
        (play.push_token(email="someone@their-project.iam.gserviceaccount.com"), "PUSH_ACCOUNT"),
        (play.push_token(email=None), "PUSH_ACCOUNT"),
        (play.push_token(email_verified=False), "PUSH_ACCOUNT"),
        (play.push_token(aud="https://other.example"), "PUSH_AUDIENCE"),
        (play.push_token(exp=now), "expired"),
        (play.push_token(exp=None), "not signed"),
        (play.push_token(exp="never"), "expired"),
        (play.push_token(iss="https://other.example"), "not signed"),
        (play.push_token(signer="operator"), "not signed"),
        (jwt.encode(claims, None, "none", {"kid": "google"}), "not signed"),
        ("nonsense", "not signed"),
    ):
        assert named in refusal(await play.push(http, news, token), 401, "PUSH_TOKEN_INVALID")
    for sender in (http, user):
        refusal(await sender.post(ROUTE, json=news), 401, "PUSH_TOKEN_INVALID")

    not_json = {"message": {"data": base64.b64encode(b"\xff{").decode(), "messageId": "1"}}
    nul = play.notification(subscriptionNotification={"purchaseToken": "a\0b"})
    for body in ({}, [], {"packageName": "unwrapped"}, not_json, nul):
        refusal(await play.push(http, body), 400, "INVALID_ARGUMENT")
    await shop.post(
        play.notification(testNotification={"version": "1.0"}),
        play.notification(pendingRefundReviewNotification={"pendingRefundToken": "t"}),
        play.notification("com.example.other", subscriptionNotification={"purchaseToken": "t"}),
    )
    assert await market.sql("SELECT FROM inbox") == []

    play.faults.append(hanging)
    for issuer in ("https://accounts.google.com", "accounts.google.com"):
        ok(await play.push(http, news, play.push_token(iss=issuer)))
    assert [row["status"] for row in await market.sql("SELECT status FROM inbox")] == ["pending"]


@pytest.mark.settings(
    play_push_account="Push@jam.iam.gserviceaccount.com",
    play_push_audience=None,
)
async def test_the_account_can_be_another_and_the_audience_is_the_route(shop, market, play):
    http, news = market.stack.http, play.notification(testNotification={})
    for email, status in (("push@jam.iam.gserviceaccount.com", 200), (ADDRESS, 401)):
        token = play.push_token(email=email, aud=market.stack.gateway.url + ROUTE)
        assert (await play.push(http, news, token)).status_code == status
