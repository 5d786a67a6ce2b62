"""What only real processes and real time can show of a session."""

import asyncio
import os
import signal

import pytest

from tests.clock import eventually
from tests.processes import coinslot
from tests.session_proxy.phone import Gpu, Phone, balance, exact_milli
from tests.stack import http_client, ok

pytestmark = pytest.mark.long


async def backends_own_total(up, session_id):
    env = up.environment
    async with http_client(env["COINSLOT_GPU_URL"]) as gpu:
        peek = await gpu.get(
            "/status/peek",
            params={"session_id": session_id},
            headers={"X-API-Key": env["COINSLOT_GPU_API_KEY"]},
        )
    return exact_milli(peek.text)


@pytest.mark.parametrize("service", ["session-proxy", "billing-ledger"])
async def test_the_charge_is_exact_after_kill_9_in_the_middle_of_a_session(up, service):
    phone = await Phone.warm(up)
    ok(await phone.start())
    charged_before = (await phone.keepalive())["billable_elapsed_seconds"]
    ok(await phone.get("next"))

    victim = up.pid_of(service)
    os.kill(victim, signal.SIGKILL)

    async def jamming_again():
        chunk, credit = await phone.get("next"), await phone.user.get("/credits/balance")
        return up.pid_of(service) not in (None, victim) and chunk.is_success and credit.is_success

    await eventually(jamming_again, timeout=60)

    async def closed():
        response = await phone.post("close")
        return response.status_code != 503 and ok(response)

    total = (await eventually(closed))["total_charged"]
    expected_milli = await backends_own_total(up, phone.id)
    assert total == expected_milli / 1000 > charged_before
    assert await balance(phone.user) == (600_000 - expected_milli) / 1000
    status, report = await coinslot("ledger", "verify", "--data-dir", up.data_dir)
    assert status == 0, report


async def test_a_warm_up_outlasts_envoys_default_route_time_out(stack):
    ready = Gpu(stack).hang("/warmup")
    # Envoy's 15 seconds are real ones, which no clock of ours can move.
    asyncio.get_running_loop().call_later(17, ready.set)
    phone = await Phone.warm(stack)
    assert ready.is_set()
    assert (await phone.status())["billing_state"] == "active"
