"""`Server` and `AsyncServer`. A new user of the default catalog has 500 pages."""

import asyncio
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from uuid import UUID

import pytest

from coinslot import client
from coinslot.client import AsyncServer, AsyncUser, Server, User
from tests.entitlement.conftest import user  # noqa: F401

# ruff: noqa: F811


@pytest.fixture
def server(stack, api_key, network):
    return AsyncServer(stack.gateway.url, api_key, http=network.client(), retries=2)


def pages_of(reply):
    [pages] = [credit for credit in reply["credits"] if credit["unit"] == "pages"]
    return pages["available"], pages["held"]


async def work(hold):
    async with hold:
        pass


def test_importing_the_client_loads_no_service():
    script = "import sys, coinslot.client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    ours = {name.split(".")[1] for name in loaded if name.startswith("coinslot.")}
    assert ours == {"client"}
    assert not {"grpc", "sqlalchemy", "pydantic", "google.protobuf", "aiohttp"} & set(loaded)


@pytest.mark.parametrize(("blocking", "twin"), [(Server, AsyncServer), (User, AsyncUser)])
def test_a_blocking_client_has_every_method_of_its_twin(blocking, twin):
    public = [{name for name in dir(kind) if name[0] != "_"} for kind in (blocking, twin)]
    assert public[0] == public[1]


async def test_a_block_pays_for_what_it_did(server, user):
    async with server.hold(user.id, "pages", 4) as hold:
        assert pages_of(await server.user(user.id)) == (496, 4)
    assert (hold.credit["available"], hold.credit["held"]) == (496, 0)
    async with server.hold(UUID(user.id), "pages", 4) as hold:
        await hold.capture(Decimal("1.5"))
    async with server.hold(user.id, "pages", 4) as free:
        await free.capture(0)
    async with server.hold(user.id, "pages", 4) as unwanted:
        await unwanted.release()
    with pytest.raises(ZeroDivisionError):
        async with server.hold(user.id, "pages", 4):
            raise ZeroDivisionError
    with pytest.raises(client.Invalid, match="at most the hold's 4"):
        async with server.hold(user.id, "pages", 4) as greedy:
            await greedy.capture(5)
    with suppress(TimeoutError):
        async with asyncio.timeout(None) as limit, server.hold(user.id, "pages", 4):
            limit.reschedule(0)
            await asyncio.Event().wait()
    assert pages_of(await server.user(user.id)) == (494.5, 0)
    assert (await server.refund(user.id, hold.id))["refunded"] == 1.5


async def test_the_block_of_a_key_runs_once(stack, server, user):
    def hold(key, **options):
        return server.hold(user.id, "pages", 4, key=key, ttl_seconds=10, **options)

    racing = [hold("заказ 7") for _ in range(6)]
    entries = await asyncio.gather(*(one.__aenter__() for one in racing), return_exceptions=True)
    assert sorted(type(entry).__name__ for entry in entries) == ["AsyncHold"] + ["HoldInUse"] * 5
    # The winner has died. The losers must have left its hold alone.
    assert pages_of(await server.user(user.id)) == (496, 4)
    await work(hold("заказ 7", resume=True))
    with pytest.raises(client.AlreadyPaid) as paid:
        await work(hold("заказ 7", resume=True))
    assert paid.value.hold_id == racing[0].id

    # A block whose hold another worker released must not hand over its result.
    with pytest.raises(client.HoldEnded):
        async with hold("taken"), hold("taken", resume=True) as other:
            await other.release()
    with pytest.raises(client.HoldEnded):
        await work(hold("taken"))

    await hold("expired").__aenter__()
    stack.clock.advance(10)
    async with hold("expired"):
        stack.clock.advance(10)
    assert pages_of(await server.user(user.id)) == (492, 0)


async def test_a_lost_reply_moves_credit_once(server, user, network):
    for ending in ("/token", "/holds", "/capture", "/charges", "/refund", "/grants"):
        network.lose_reply(ending)
    await work(server.hold(user.id, "pages", 4))
    charge = await server.charge(user.id, "pages", 10)
    await server.refund(user.id, charge["charge_id"], 3)
    await server.grant(user.id, "pages", 100)
    assert pages_of(await server.user(user.id)) == (589, 0)

    network.answer("/capture", 503, times=3)
    with pytest.raises(client.Unavailable, match="not Coinslot's"):
        await work(unpaid := server.hold(user.id, "pages", 4))
    assert (await unpaid.capture())["credit"]["available"] == 585

    network.answer("/release", 503, times=3)
    with pytest.raises(KeyError, match="could not be released"):
        async with server.hold(user.id, "pages", 4):
            raise KeyError


async def test_refusals_are_typed_and_are_not_sent_again(stack, server, user, network):
    with pytest.raises(client.InsufficientCredits) as refused:
        await work(server.hold(user.id, "pages", 501))
    short = pickle.loads(pickle.dumps(refused.value))
    assert (short.unit, short.needed, short.available, short.debt) == ("pages", 501, 500, 0)
    assert timedelta(0) < short.resets_at - stack.clock.now() <= timedelta(days=31)
    assert short.support_id in str(short)
    assert network.count("/holds") == 1

    assert await server.verify(f"Bearer {user.token}") == user.id
    with pytest.raises(client.Unauthenticated, match="USER_TOKEN_INVALID"):
        await server.verify("nonsense")
    assert network.count("/auth/token") == 1
    with pytest.raises(client.Invalid, match="user_id"):
        await server.user("a/b?c")
    with pytest.raises(client.Unauthenticated, match="API_KEY_INVALID"):
        await AsyncServer(stack.gateway.url, "wrong", http=network.client()).user(user.id)
    network.answer("/charges", 429, **{"retry-after": "60"})
    with pytest.raises(client.RateLimited) as limited:
        await server.charge(user.id, "pages", 1)
    assert limited.value.retry_after == 60


async def test_calls_share_one_renewal_of_the_token(stack, server, user, network):
    for exchanges in (1, 2):
        await asyncio.gather(*(server.user(user.id) for _ in range(8)))
        assert network.count("/auth/token") == exchanges
        stack.clock.advance(hours=1, seconds=1)


async def test_threads_share_a_blocking_client(stack, api_key, user):
    def sell(server, number):
        try:
            with server.hold(user.id, "pages", 4) as hold:
                if number % 3 == 1:
                    hold.capture(1)
                return 1 / (number % 3)
        except ZeroDivisionError:
            return None

    def serve():
        with (
            Server(f"{stack.gateway.url}/", f"{api_key}\n") as server,
            ThreadPoolExecutor(6) as pool,
        ):
            list(pool.map(sell, [server] * 12, range(12)))
            return server.user(server.verify(user.token))

    assert pages_of(await asyncio.to_thread(serve)) == (480, 0)
