"""Chat calls through the metered proxy, for 1,000 users, to a backend that answers at once.

The figures count only if the ledger has a charge for every call that reached the backend.
"""

import asyncio
import itertools
import statistics
import time
from contextlib import AsyncExitStack

import aiohttp
import asyncpg
import psutil

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.local.ports import LOOPBACK
from coinslot.local.supervisor import Supervisor
from tests.bench import balance, bare, instant_model, litellm_proxy, load
from tests.bench.instant_model import EVENTS_A_SECOND, MODEL, PLAY_SECONDS, TALK
from tests.bench.rows import Row, alternately
from tests.processes import Up

USERS = 1000
TALKING_STREAMS = 100
LONE_CALLS_PER_ROUND = 40
# The bare handler reads an account of this unit.
UNIT = "gpu_seconds"
CATALOG = f"""
modules = []
default_tier = "basic"
tiers.basic.rank = 0
units.{UNIT}.label = "credits"

[backends.chat]
kind = "openai"
url = "{{url}}"
unit = "{UNIT}"
max_calls = {USERS}
models.{MODEL}.input_per_million = 1000
models.{MODEL}.output_per_million = 4000
"""
PRICE_MILLI = instant_model.INPUT_TOKENS + 4 * instant_model.OUTPUT_TOKENS
_CHARGES = "SELECT count(*), sum(amount_milli) FROM billing_ledger.journal WHERE kind = 'usage'"


def chat(prompt="What is the capital of France?", **fields):
    return {"model": MODEL, "messages": [{"role": "user", "content": prompt}], **fields}


class Endpoint:
    """Where chats go: Coinslot, LiteLLM or the backend itself."""

    def __init__(self, http, port, root, tokens):
        self._http, self._port, self._path = http, port, f"{root}/chat/completions"
        self._tokens = tokens
        self._turns = itertools.cycle(tokens)

    async def calls_per_second(self):
        requests = [
            load.post(self._path, chat(), authorization=f"Bearer {t}") for t in self._tokens
        ]
        return await load.per_second(self._port, requests, seconds=3)

    async def lone_call_ms(self):
        samples = []
        for _ in range(LONE_CALLS_PER_ROUND):
            started = time.perf_counter()
            await (await self._post(chat())).read()
            samples.append(1000 * (time.perf_counter() - started))
        return statistics.median(samples)

    async def event_delay_ms(self, play):
        """The time from the backend to the app with every stream open, and what `play` gave."""
        prompts = [TALK] * TALKING_STREAMS + ["Wait."] * (USERS - TALKING_STREAMS)
        streams = await asyncio.gather(*(self._post(chat(p, stream=True)) for p in prompts))
        *delays, played = await asyncio.gather(*map(_delays_ms, streams), play())
        samples = list(itertools.chain(*delays))
        assert len(samples) == TALKING_STREAMS * EVENTS_A_SECOND * PLAY_SECONDS
        return statistics.median(samples), played

    async def _post(self, body):
        headers = {"authorization": f"Bearer {next(self._turns)}"}
        url = f"http://{LOOPBACK}:{self._port}{self._path}"
        return await self._http.post(url, json=body, headers=headers)


async def _delays_ms(stream):
    return [
        (time.monotonic_ns() - int(line.split(b"@")[1])) / 1e6
        async for line in stream.content
        if b"@" in line
    ]


async def sign_in_with_credit(up):
    ledger = up.stub(LedgerServiceStub)
    funds = {"unit": UNIT, "kind": pb.GRANT_KIND_PERMANENT, "amount_milli": 10**12}

    async def one():
        user = await up.sign_in()
        await ledger.GrantCredit(
            pb.GrantCreditRequest(user_id=user.id, idempotency_key="a", **funds)
        )
        return user

    async def some(count):
        return [await one() for _ in range(count)]

    return list(itertools.chain(*await asyncio.gather(*map(some, [USERS // 10] * 10))))


def megabytes_of_relays(up):
    """A stream passes through session-proxy and the gateway."""
    [gateway] = [child for child in up.children() if "envoy" in child.name()]
    relays = (psutil.Process(up.pid_of("session-proxy")), gateway)
    return sum(process.memory_info().rss for process in relays) / 1e6


async def check_charges(up, calls):
    database = await asyncpg.connect(up.environment["COINSLOT_DATABASE_URL"])
    assert tuple(await database.fetchrow(_CHARGES)) == (calls, calls * PRICE_MILLI)
    await database.close()


async def measure(folder):
    load.allow_connections(4 * USERS)
    async with AsyncExitStack() as resources:
        enter = resources.enter_async_context
        supervisor = await enter(Supervisor(folder / "logs"))
        backend_port = await instant_model.start(supervisor)
        backend = f"http://{LOOPBACK}:{backend_port}"
        litellm_port = await litellm_proxy.start(supervisor, folder, f"{backend}/v1")
        (catalog := folder / "catalog.toml").write_text(CATALOG.format(url=f"{backend}/v1"))
        up = await enter(Up(folder / "data", COINSLOT_CATALOG=str(catalog)))
        users = await sign_in_with_credit(up)
        _, bare_port = await enter(bare.running(up, users[0], folder))
        connector = aiohttp.TCPConnector(limit=0, keepalive_timeout=2)
        http = await enter(aiohttp.ClientSession(connector=connector, raise_for_status=True))
        ours = Endpoint(http, up.port, "/proxy/chat", [user.token for user in users])
        litellm = Endpoint(http, litellm_port, "/v1", [litellm_proxy.KEY])
        direct = Endpoint(http, backend_port, "/v1", ["none"])

        bare_rate, litellm_rate, rate = await alternately(
            balance.reads(bare_port, users), litellm.calls_per_second, ours.calls_per_second
        )
        direct_ms, litellm_ms, ms = await alternately(
            direct.lone_call_ms, litellm.lone_call_ms, ours.lone_call_ms
        )

        async def play():
            """Cue the streams, and return the memory in use just before they end."""
            await http.post(f"{backend}/play")
            await asyncio.sleep(PLAY_SECONDS)
            return megabytes_of_relays(up)

        direct_delay, _ = await direct.event_delay_ms(play)
        delay, megabytes = await ours.event_delay_ms(play)
        await check_charges(up, await (await http.get(f"{backend}/proxied-calls")).json())
    added, litellm_added = ms - direct_ms, litellm_ms - direct_ms
    return [
        Row("Chat calls, against the bare handler", "/s", rate, bare_rate, at_least=0.25),
        Row("Chat calls, against LiteLLM", "/s", rate, litellm_rate, at_least=10),
        Row("Time added to a lone call, against LiteLLM", "ms", added, litellm_added, at_most=0.6),
        Row(f"The proxy and the gateway with {USERS:,} streams", "MB", megabytes, at_most=400),
        Row("Time added to an event with them open", "ms", delay - direct_delay, at_most=20),
    ]
