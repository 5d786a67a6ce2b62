"""The limiter, with a policy given here. tests/auth meets it through the gateway."""

import asyncio
from dataclasses import replace
from uuid import uuid4

import pytest

from coinslot.chassis import contract
from coinslot.chassis.errors import RateLimited, Unavailable
from coinslot.chassis.rpc.call import CLIENT_ADDRESS, Call
from coinslot.chassis.rpc.rate_limits import RateLimiter
from coinslot.chassis.security.access import Caller
from coinslot.chassis.security.policy import Policy
from tests.clock import eventually

BALANCE = contract.rpcs()["coinslot.api.ledger.v1.CreditsService/GetBalance"]
GUARDED = replace(BALANCE, per_minute=5)
ROUTE = "GET /credits/balance"


@pytest.fixture
def limiter(stack):
    def make(limits=None, tier="free", database=stack.hosts["auth"].database):
        async def tier_of(_user_id):
            if tier is None:
                raise Unavailable
            return tier

        policy = Policy(None, stack.clock)
        policy.rate_limits = limits or {}
        return RateLimiter(database, policy, tier_of, stack.clock)

    stack.clock.advance(60 - stack.clock.now().second)
    return make


def user():
    return Call({}, Caller(user_id=uuid4()))


async def allowed(limiter, rpc, call, tries):
    checks = (limiter.check(rpc, call) for _ in range(tries))
    results = await asyncio.gather(*checks, return_exceptions=True)
    assert all(result is None or isinstance(result, RateLimited) for result in results), results
    return results.count(None)


async def test_a_guarded_route_is_exact_across_replicas(limiter):
    call = user()
    assert sum(await asyncio.gather(*(allowed(limiter(), GUARDED, call, 4) for _ in "abc"))) == 5


async def test_a_guarded_route_works_and_is_limited_while_the_database_takes_no_writes(limiter):
    class ReadOnly:
        async def fetch(self, *_):
            raise Unavailable

    assert await allowed(limiter(database=ReadOnly()), GUARDED, user(), 8) == 5


async def test_a_busy_route_never_waits_for_the_database(limiter):
    assert await allowed(limiter(database=None), BALANCE, user(), 1300) == 1200


async def test_replicas_learn_each_others_counts_on_a_busy_route(limiter):
    call, (first, second) = user(), (limiter({ROUTE: {"": 10}}) for _ in "ab")
    assert await allowed(first, BALANCE, call, 7) + await allowed(second, BALANCE, call, 1) == 8
    await first.share()
    await second.share()
    assert await allowed(second, BALANCE, call, 5) == 2


async def test_the_next_minute_starts_afresh_and_old_counts_are_dropped(stack, limiter):
    call, counting = user(), limiter()
    assert await allowed(counting, GUARDED, call, 5) == 5
    stack.clock.advance(45.5)
    with pytest.raises(RateLimited) as refused:
        await counting.check(GUARDED, call)
    assert refused.value.facts == {"retry_after_seconds": "15"}
    stack.clock.advance(14.5)
    assert await allowed(counting, GUARDED, call, 9) == 5
    stack.clock.advance(minutes=2)

    async def forgotten():
        return not await stack.sql("auth", "SELECT FROM call_counts WHERE key LIKE 'Credits%'")

    await eventually(forgotten)


@pytest.mark.parametrize(
    ("rpc", "limits", "tier", "expected"),
    [
        (BALANCE, {"": {"": 3}}, "free", 3),
        (BALANCE, {"": {"": 3, "viral": 9}}, "viral", 9),
        (BALANCE, {"": {"viral": 9}, ROUTE: {"": 2}}, "viral", 2),
        (BALANCE, {ROUTE: {"": 2, "viral": 7}}, "free", 2),
        (BALANCE, {ROUTE: {"": 8, "free": 1}}, "free", 1),
        (BALANCE, {ROUTE: {"": 2, "viral": 7}}, None, 7),
        (GUARDED, {"": {"": 100}}, "free", 5),
        (GUARDED, {ROUTE: {"viral": 8}}, "viral", 8),
    ],
)
async def test_the_most_particular_limit_wins(limiter, rpc, limits, tier, expected):
    assert await allowed(limiter(limits, tier), rpc, user(), 12) == expected


async def test_addresses_of_one_ipv6_subscriber_count_together(limiter):
    counting = limiter()

    def calls_from(address):
        return allowed(counting, GUARDED, Call({CLIENT_ADDRESS: address}), 4)

    addresses = ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "192.0.2.1", "::ffff:192.0.2.1"]
    assert [await calls_from(address) for address in addresses] == [4, 1, 4, 4, 1]
