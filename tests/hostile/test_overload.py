"""Too big, too deep, too slow and too many, against real processes whose memory can be seen."""

import asyncio
import json
from collections import Counter
from contextlib import asynccontextmanager, suppress

import aiohttp
import psutil

from coinslot.local.ports import LOOPBACK
from tests.session_proxy.phone import Phone, balance
from tests.stack import ok, refusal

MIB = 2**20
RESET = (None, "The connection was reset.")


@asynccontextmanager
async def in_bounded_memory(up, *, gateway_mib, service_mib):
    """No process may grow by more than this, at its peak; and then the stack must work."""
    children = psutil.Process(up.process.pid).children()

    def kib(process, field):
        with open(f"/proc/{process.pid}/status") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if line.startswith(field))

    watched = [child for child in children if child.name() == "envoy" or "serve" in child.cmdline()]
    before = {}
    for process in watched:
        with open(f"/proc/{process.pid}/clear_refs", "w") as peak:  # noqa: PTH123
            peak.write("5")
        before[process] = kib(process, "VmRSS")
    yield
    assert len(watched) == 9
    for process in watched:
        grown_mib = (kib(process, "VmHWM") - before[process]) / 1024
        assert grown_mib < (gateway_mib if process.name() == "envoy" else service_mib), (
            process.cmdline()
        )
    phone = await Phone.warm(up)
    ok(await phone.start())
    assert await phone.close() + await balance(phone.user) == 600


async def send(up, path, user, length, pieces):
    """The status and the code of the reply to a body that `pieces` gives out as it pleases."""
    reader, writer = await asyncio.open_connection(LOOPBACK, up.port)
    framing = f"content-length: {length}" if length else "transfer-encoding: chunked"
    token = f"authorization: Bearer {user.token}\r\n" if user else ""
    writer.write(f"POST {path} HTTP/1.1\r\nhost: a\r\n{token}{framing}\r\n\r\n".encode())

    async def write():
        with suppress(OSError, RuntimeError):
            async for piece in pieces:
                writer.write(piece if length else b"%x\r\n%b\r\n" % (len(piece), piece))
                await writer.drain()

    writing = asyncio.create_task(write())
    try:
        head = (await reader.readuntil(b"\r\n\r\n")).lower()
        size = int(head.partition(b"content-length:")[2].split()[0])
        return int(head.split()[1]), json.loads(await reader.readexactly(size)).get("code")
    except ConnectionResetError:
        return RESET
    finally:
        writing.cancel()
        writer.transport.abort()


async def mebibytes(count):
    for _ in range(count):
        yield b"x" * MIB


async def test_oversized_bodies_are_refused_long_before_they_end(up):
    user = await up.sign_in()
    async with in_bounded_memory(up, gateway_mib=150, service_mib=20):
        for path, sender, expected in [
            ("/auth/login", None, (413, "BODY_TOO_LARGE")),
            ("/api/v1/stripe/webhook", None, (413, "BODY_TOO_LARGE")),
            ("/jam/start", user, (413, "BODY_TOO_LARGE")),
            ("/jam/start", None, (401, "UNAUTHENTICATED")),
        ]:
            # Neither is ever finished: one says 10 GB, and one doesn't say.
            for length in (10**10, None):
                assert await send(up, path, sender, length, mebibytes(40)) == expected


async def test_deeply_nested_bodies_are_400(up):
    user, depth = await up.sign_in(), 40_000
    async with in_bounded_memory(up, gateway_mib=100, service_mib=50):
        for path in ("/auth/login", "/api/v1/presets/analysis", "/jam/update", "/jam/warmup"):
            for body in (b"[" * depth + b"]" * depth, b'{"a":' * depth + b"1" + b"}" * depth):
                refusal(await user.post(path, content=body), 400, "INVALID_ARGUMENT")


async def test_slow_uploads_are_cut_off_and_hold_up_nobody(up):
    async def trickle():
        for _ in range(100):
            yield b" "
            await asyncio.sleep(1)

    user = await up.sign_in()
    async with in_bounded_memory(up, gateway_mib=100, service_mib=20):
        slow = asyncio.gather(*(send(up, "/auth/login", None, 1000, trickle()) for _ in range(300)))
        assert await balance(user) == 600
        assert not slow.done()
        assert set(await slow) == {(408, "REQUEST_TIMEOUT")}


async def test_a_flood_of_the_largest_bodies_is_shed(up):
    user = await up.sign_in()
    # Within what the chart allows the gateway and session-proxy.
    async with in_bounded_memory(up, gateway_mib=750, service_mib=750):
        uploads = (send(up, "/jam/start", user, 31 * MIB, mebibytes(31)) for _ in range(60))
        outcomes = set(await asyncio.gather(*uploads))
        # A sender that is shed while it writes may not get to read why.
        shed = {(503, "UNAVAILABLE"), RESET}
        assert outcomes & shed
        assert outcomes - shed <= {(400, "INVALID_ARGUMENT")}


async def test_a_flood_of_requests_is_429_and_others_are_served_meanwhile(up):
    flooder, other, statuses = await up.sign_in(), await up.sign_in(), Counter()
    headers = {"authorization": f"Bearer {flooder.token}"}

    async def flood(http):
        for _ in range(10):
            async with http.get(f"{up.url}/credits/balance") as reply:
                statuses[reply.status] += 1

    async with (
        in_bounded_memory(up, gateway_mib=100, service_mib=50),
        aiohttp.ClientSession(headers=headers, connector=aiohttp.TCPConnector(limit=0)) as http,
    ):
        flooding = asyncio.gather(*(flood(http) for _ in range(300)))
        assert await balance(other) == 600
        await flooding
    # Its 1,200 a minute, in two windows at most.
    assert (statuses.keys(), statuses[200] <= 2400) == ({200, 429}, True)
