import asyncio

import pytest

from coinslot import client
from coinslot.client import AsyncUser

ME, KEYS = "/api/v1/users/me", "/api/v1/api-keys"


@pytest.fixture
def saved():
    return []


@pytest.fixture
async def user(stack, network, saved):
    user = AsyncUser(stack.gateway.url, on_tokens=saved.append, http=network.client(), retries=2)
    await user.sign_in("/auth/mock-login", test_user_id="ada")
    return user


async def test_calls_share_one_refresh_until_the_sign_in_ends(stack, user, network, saved):
    stack.clock.advance(hours=1, seconds=1)
    network.lose_reply("/auth/refresh")
    replies = await asyncio.gather(*(user.request("get", ME) for _ in range(8)))
    assert {reply["user_id"] for reply in replies} == {saved[0]["user_id"]}
    assert (network.count("/auth/refresh"), len(saved)) == (2, 2)

    next_launch = AsyncUser(stack.gateway.url, saved[-1], http=network.client())
    await next_launch.request("POST", "/auth/logout", {})
    stack.clock.advance(hours=1, seconds=1)
    for code in ("REFRESH_TOKEN_INVALID", "UNAUTHENTICATED"):
        with pytest.raises(client.Unauthenticated, match=code):
            await user.request("GET", ME)
    assert saved[2:] == [{}]


async def test_a_call_is_sent_again_only_if_that_is_safe(user, network):
    network.answer(KEYS, 429)
    network.lose_reply(KEYS)
    with pytest.raises(client.Unreachable):
        await user.request("POST", KEYS, {"name": "script"})
    network.answer(KEYS, 503)
    assert [key["name"] for key in (await user.request("GET", KEYS))["api_keys"]] == ["script"]

    network.answer("/paid", 504)
    with pytest.raises(client.Unavailable):
        await user.request("GET", "/proxy/photo/paid")
    assert network.count("/paid") == 1
