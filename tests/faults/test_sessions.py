"""What only real processes and real time can show of a session."""

import asyncio
import os
import signal
import time

import pytest

from tests.clock import eventually
from tests.processes import coinslot, command_of
from tests.session_proxy.phone import Gpu, Phone, balance, exact_milli
from tests.stack import http_client, ok

pytestmark = pytest.mark.long


async def backends_own_total(up, session_id, until="closed_last_activity_ts"):
    env = up.environment
    async with http_client(env["COINSLOT_GPU_URL"]) as gpu:
        peek = await gpu.get(
            "/status/peek",
            params={"session_id": session_id},
            headers={"X-API-Key": env["COINSLOT_GPU_API_KEY"]},
        )
    return exact_milli(peek.text, until)


async def total_of(phone):
    async def closed():
        response = await phone.post("close")
        return response.status_code != 503 and ok(response)

    return (await eventually(closed))["total_charged"]


@pytest.mark.parametrize("service", ["session-proxy", "billing-ledger"])
async def test_only_served_time_is_charged_after_kill_9_in_the_middle_of_a_session(up, service):
    phone = await Phone.warm(up)
    warm_up_milli = await backends_own_total(up, phone.id, "last_activity_ts")
    ok(await phone.start())
    charged_before = (await phone.keepalive())["billable_elapsed_seconds"]
    ok(await phone.get("next"))

    victim = up.pid_of(service)
    os.kill(victim, signal.SIGKILL)
    killed_at = time.time()

    async def jamming_again():
        chunk, credit = await phone.get("next"), await phone.user.get("/credits/balance")
        return up.pid_of(service) not in (None, victim) and chunk.is_success and credit.is_success

    await eventually(jamming_again, timeout=60)
    down_milli = 1000 * (time.time() - killed_at)

    total_milli = round(1000 * await total_of(phone))
    counted_milli = await backends_own_total(up, phone.id) - warm_up_milli
    if service == "billing-ledger":
        # The jam went on without it. The 1 is for rounding.
        assert abs(total_milli - counted_milli) <= 1
    else:
        # The new process serves for a moment before this test has seen it do so.
        assert total_milli <= counted_milli + 1 - max(500, down_milli - 3000)
    assert total_milli >= 1000 * charged_before
    assert await balance(phone.user) == (600_000 - total_milli) / 1000
    status, report = await coinslot("ledger", "verify", "--data-dir", up.data_dir)
    assert status == 0, report


@pytest.mark.parametrize("frozen", ["envoy", "serve session-proxy", "postgres", ""])
async def test_time_in_which_a_part_or_all_of_the_stack_is_frozen_is_free(up, frozen):
    phone = await Phone.warm(up)
    began = time.time()
    ok(await phone.start())
    parts = [child for child in up.children() if frozen in " ".join(command_of(child).split()[:8])]
    processes = [process for part in parts for process in (part, *part.children(recursive=True))]
    assert processes
    try:
        for process in processes:
            process.suspend()
        # Only real time can show a freeze.
        await asyncio.sleep(3)
    finally:
        for process in processes:
            process.resume()

    async def served():
        return (await phone.get("next")).is_success

    await eventually(served)
    working_seconds = time.time() - began - 3
    assert await total_of(phone) <= working_seconds + 1


async def test_a_warm_up_outlasts_envoys_default_route_time_out(stack):
    ready = Gpu(stack).hang("/warmup")
    # Envoy's 15 seconds are real ones, which no clock of ours can move.
    asyncio.get_running_loop().call_later(17, ready.set)
    phone = await Phone.warm(stack)
    assert ready.is_set()
    assert (await phone.status())["billing_state"] == "active"
