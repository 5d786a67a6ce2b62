import asyncio
import hashlib

import jwt
import pytest
from aiohttp import web

from tests.auth.people import ME, seconds_of
from tests.clock import eventually
from tests.fakes.identity_provider import APPLE_APP, rsa_key
from tests.stack import refusal

ROUTES = ["apple", "google", "supabase", "oidc/acme"]
REFUSED = "IDENTITY_TOKEN_INVALID"


def sha256(text):
    return hashlib.sha256(text.encode()).hexdigest()


async def test_each_provider_makes_an_account_once_with_credit_and_a_refresh_token(people):
    ids = set()
    for number, route in enumerate(ROUTES):
        arrivals = [people.come_from(route, "1", email=f"{number}@example.com") for _ in range(4)]
        first, *others = await asyncio.gather(*arrivals)
        assert {other.id for other in others} == {first.id}
        assert await seconds_of(first) == 600
        renewed = (await people.post("refresh", refresh_token=first.refresh_token)).json()
        assert (renewed["user_id"], renewed["expires_in"]) == (first.id, 3600)
        ids.add(first.id)
    assert len(ids) == len(ROUTES)


async def test_a_token_with_a_wrong_claim_is_401_and_makes_no_account(stack, people, provider):
    now = stack.clock.now().timestamp()
    faults = [
        ({"aud": "another.app"}, "audience"),
        ({"iss": "https://elsewhere.example"}, "issuer"),
        ({"iss": "https://"}, "issuer"),
        ({"exp": now}, "expired"),
        ({"nbf": now + 300}, "not valid yet"),
        *(({name: None}, "not valid") for name in ("aud", "iss", "exp", "sub")),
        *((fault, "not valid") for fault in ({"exp": "never"}, {"sub": ""}, {"sub": "a\0"})),
    ]
    for route in ROUTES:
        for fault, cause in faults:
            token = provider.token(route, **{"sub": "1"} | fault)
            assert cause in refusal(await people.post(route, identity_token=token), 401, REFUSED)
    assert await stack.sql("auth", "SELECT FROM users") == []


async def test_a_token_never_chooses_its_algorithm_or_its_key(people, provider):
    claims = provider.claims("apple", "1")
    good = provider.token("apple", "1")
    for token in [
        jwt.encode(claims, None, "none", {"kid": "first"}),
        jwt.encode(claims, "x" * 32, "HS256", {"kid": "first"}),
        jwt.encode(claims, provider.keys["first"], "RS512", {"kid": "first"}),
        jwt.encode(claims, rsa_key("second"), "RS256", {"kid": "first"}),
        jwt.encode(claims, provider.keys["first"], "RS256"),
        provider.token("apple", "1", kid="elliptic"),
        provider.token("google", "1"),
        good[:-8],
        "nonsense 🎸",
    ]:
        refusal(await people.post("apple", identity_token=token), 401, REFUSED)
    assert (await people.post("apple", identity_token=f" {good}\n")).status_code == 200


async def test_the_usual_variants_of_claims_are_accepted(people):
    await people.come_from("google", "1", iss="accounts.google.com")
    await people.come_from("apple", "2", iss="https://account.apple.com", aud=[APPLE_APP])
    await people.come_from("oidc/acme", "3", kid="elliptic", email="not an address")
    as_text = await people.come_from("apple", "4", email="a@icloud.com", email_verified="true")
    assert (await as_text.get(ME)).json()["email_verified"] is True
    denied = await people.come_from("apple", "5", email="b@icloud.com", email_verified="false")
    assert (await denied.get(ME)).json()["email_verified"] is False


async def test_a_nonce_must_match_whichever_side_has_one_unless_google_made_it_up(people, provider):
    for route, held, given, status in [
        ("apple", sha256("n"), "n", 200),
        ("apple", sha256("n"), "m", 401),
        ("apple", sha256("n"), sha256("n"), 401),
        ("apple", sha256("n"), "", 401),
        ("apple", None, "n", 401),
        ("google", "n", "n", 200),
        ("google", sha256("n"), "n", 200),
        ("google", "n", "m", 401),
        # Google's iOS SDK makes up a nonce like this one, which the app never sees.
        ("google", "kX3v_9QpL0aZ-7tYw2RmB5nC8dE1fG4hJ6sU0iO3xVq", "", 200),
        ("google", sha256("n"), "", 401),
        ("google", None, "n", 401),
        ("oidc/acme", "n", "", 401),
    ]:
        token = provider.token(route, "1", nonce=held)
        response = await people.post(route, identity_token=token, nonce=given)
        assert response.status_code == status, (route, held, given)


@pytest.mark.settings(apple_client_ids="")
async def test_a_provider_that_can_not_work_says_why(people, provider):
    for route in ("apple", "oidc/other"):
        refusal(await people.post(route, identity_token="x"), 404, "PROVIDER_NOT_CONFIGURED")
    assert "identity_token" in refusal(await people.post("google"), 400)
    legacy = jwt.encode(provider.claims("supabase", "1"), "x" * 32, "HS256")
    assert "asymmetric" in refusal(await people.post("supabase", identity_token=legacy), 401)


async def test_keys_are_kept_five_minutes(stack, people, provider):
    await people.come_from("apple", "1")
    stack.clock.advance(299)
    await people.come_from("apple", "1")
    assert provider.key_fetches == 1
    withdrawn = provider.token("apple", "1")
    provider.keys = {"second": rsa_key("second")}
    stack.clock.advance(1)
    refusal(await people.post("apple", identity_token=withdrawn), 401, REFUSED)


async def test_an_unknown_key_is_fetched_once_for_all_and_then_not_for_ten_seconds(
    stack, people, provider
):
    await people.come_from("apple", "1")
    stack.clock.advance(10)
    provider.keys["second"] = rsa_key("second")
    provider.keys_may_be_served.clear()
    waiting = asyncio.gather(*(people.come_from("apple", str(n), kid="second") for n in range(8)))
    await eventually(lambda: provider.key_fetches == 2)
    provider.keys_may_be_served.set()
    await waiting

    provider.keys["third"] = rsa_key("second")
    stack.clock.advance(9)
    token = provider.token("apple", "1", kid="third")
    refusal(await people.post("apple", identity_token=token), 401, REFUSED)
    assert provider.key_fetches == 2
    stack.clock.advance(1)
    assert (await people.post("apple", identity_token=token)).status_code == 200


async def test_cached_keys_outlast_a_broken_key_server(stack, people, provider):
    await people.come_from("apple", "1")
    for fetches, fault in enumerate(
        [
            lambda: web.Response(status=503, text="<html>"),
            web.Response,
            lambda: web.json_response([]),
            lambda: web.json_response({"keys": []}),
            lambda: web.json_response({"keys": [7, {}, {"kid": [], "kty": "RSA", "n": 1, "e": 1}]}),
        ],
        start=2,
    ):
        provider.fault = fault
        stack.clock.advance(minutes=6)
        await people.come_from("apple", "1")
        assert provider.key_fetches == fetches
    # With no keys yet, the fault is ours and not the token's.
    token = provider.token("google", "1")
    refusal(await people.post("google", identity_token=token), 503)
    provider.fault, fetches = None, provider.key_fetches
    refusal(await people.post("google", identity_token=token), 503)
    assert provider.key_fetches == fetches
    stack.clock.advance(10)
    await people.come_from("google", "1")
