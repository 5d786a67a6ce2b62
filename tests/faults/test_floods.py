"""A caller who floods is slowed, and nobody else is. `make bench ARGS=flood` has the times."""

import asyncio
from collections import Counter

import pytest

from coinslot.chassis import registry
from coinslot.chassis.rpc import pacing
from coinslot.chassis.rpc.rate_limits import describe_floods
from coinslot.local.ports import answers
from tests.clock import eventually
from tests.locks import locked
from tests.needs import SIGN_IN
from tests.stack import ok, refusal

pytestmark = pytest.mark.services(*SIGN_IN)
BALANCE, FORBIDDEN = "/credits/balance", "/api/v1/admin/users"


@pytest.fixture
def turns(monkeypatch):
    """No burst is allowed, and a call that must wait does so until `turns.come` is set."""

    class Turns:
        come, waits = asyncio.Event(), []

        async def sleep(self, seconds):
            self.waits.append(seconds)
            await self.come.wait()

    monkeypatch.setattr(pacing, "BURST_SECONDS", 0)
    monkeypatch.setattr(pacing, "asyncio", Turns())
    return pacing.asyncio


@pytest.mark.services(*registry.SERVICES)
async def test_a_flood_on_100_connections_waits_while_others_are_served(stack, turns, metric):
    flooder, bystander = await stack.sign_in(), await stack.sign_in()
    database, slowed = stack.hosts["billing-ledger"].database, metric("coinslot.calls.slowed")
    assert await describe_floods(database, stack.clock) == "nobody is being slowed"
    # The lock keeps the first two calls under way, as a busy server would.
    async with locked(stack, flooder.id):
        flood = asyncio.gather(
            *(flooder.post("/credits/add", json={"seconds": 1}) for _ in range(100))
        )
        await eventually(lambda: len(turns.waits) == 98)

    for _ in range(5):
        ok(await bystander.get(BALANCE))
    assert (len(turns.waits), metric("coinslot.calls.slowed") - slowed) == (98, 98)

    async def doctor_names_the_flooder():
        return f"98 calls of {flooder.id}" in await describe_floods(database, stack.clock)

    await eventually(doctor_names_the_flooder)
    await eventually(lambda: answers(stack.http.base_url.port, "/readyz"))
    turns.come.set()
    assert Counter(reply.status_code for reply in await flood) == {200: 100}
    assert ok(await flooder.get(BALANCE))["balance_seconds"] == 700
    assert len(turns.waits) == 98


async def test_a_call_whose_turn_is_too_far_off_is_refused_and_does_nothing(
    stack, turns, monkeypatch
):
    flooder = await stack.sign_in()
    monkeypatch.setattr(pacing, "MAX_WAIT_SECONDS", 0.001)
    async with locked(stack, flooder.id):
        flood = asyncio.gather(
            *(flooder.post("/credits/add", json={"seconds": 1}) for _ in range(5))
        )
        await eventually(lambda: len(turns.waits) == 3)
    turns.come.set()

    refused = [reply for reply in await flood if reply.status_code != 200]
    assert [refusal(reply, 429, "RATE_LIMITED")[:22] for reply in refused] == [
        "Too many calls at once"
    ] * 3
    assert ok(await flooder.get(BALANCE))["balance_seconds"] == 602


async def test_refusals_wait_and_others_at_the_same_address_do_not(stack, turns):
    flooder = await stack.sign_in()
    refused = asyncio.gather(
        flooder.get(FORBIDDEN), stack.http.post("/auth/refresh", json={"refresh_token": "a guess"})
    )
    await eventually(lambda: len(turns.waits) == 2)

    ok(await (await stack.sign_in()).get(BALANCE))
    turns.come.set()
    assert [reply.status_code for reply in await refused] == [403, 401]


async def test_the_pace_is_a_burst_of_200_and_then_50_a_second_or_the_routes_limit(
    turns, monkeypatch
):
    monkeypatch.undo()
    monkeypatch.setattr(pacing, "asyncio", turns)
    monkeypatch.setattr(pacing, "time", type("StoppedTime", (), {"monotonic": lambda: 0.0}))
    turns.come.set()
    pacer = pacing.Pacer(lambda _: None)

    assert all([await pacer.wait_for_turn("allowed", 1000) for _ in range(3900)])
    assert turns.waits == []
    served = sum([await pacer.wait_for_turn("flooder", 20) for _ in range(500)])

    assert served == pytest.approx(450, abs=1)
    assert len(turns.waits) == pytest.approx(300, abs=1)
    assert (turns.waits[50], turns.waits[-1]) == (pytest.approx(1, abs=0.03), 5)
