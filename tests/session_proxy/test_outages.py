"""Nobody pays for an outage, nobody can make one, and free GPU time has limits."""

import asyncio

import pytest
from aiohttp import web

from coinslot.session_proxy.jam import relay
from tests.clock import eventually
from tests.session_proxy.phone import Phone, balance, fields_of, pass_time, play, row_reaches
from tests.stack import ok, refusal

BOOTING = {"ok": True, "billing_state": "warming", "billable_start_ts": None}


async def crash_afterwards(request, handler):
    """The call still counts as activity on the backend."""
    await handler(request)
    return web.json_response({}, status=500)


async def test_a_backend_that_is_down_is_free_even_if_the_app_waits_in_silence(stack, jamming, gpu):
    gpu.go_down()
    await pass_time(stack, jamming, 50)
    status = await jamming.status()
    assert (status["billable_elapsed_seconds"], status["credits_remaining"]) == (3, 597)
    gpu.recover()
    await play(stack, jamming, 0)
    await play(stack, jamming, 4)
    assert (await jamming.close(), await balance(jamming.user)) == (7, 593)


@pytest.mark.parametrize(
    ("broken", "extras"), [(["/jam/next"], {}), (["/jam/next", "/status"], {"trim": "1"})]
)
async def test_a_container_that_fails_calls_is_free_though_peeks_work(
    stack, jamming, gpu, broken, extras
):
    for path in broken:
        gpu.on(path, crash_afterwards)
    for _ in range(5):
        refusal(await jamming.get("next", **extras), 502)
        await pass_time(stack, jamming, 10)
        assert (await jamming.status())["billable_elapsed_seconds"] == 3
    gpu.recover()
    await play(stack, jamming, 0)
    await play(stack, jamming, 4)
    assert await jamming.close() == 7


async def test_a_container_that_stalls_is_free_though_no_call_fails(
    stack, jamming, gpu, monkeypatch
):
    monkeypatch.setattr(relay, "STALLED_SECONDS", 0.05)
    release = gpu.hang("/jam/next")
    waiting = asyncio.create_task(jamming.get("next"))
    await row_reaches(stack, jamming.id, "failing_since IS NOT NULL")
    stack.clock.advance(25)
    release.set()
    ok(await waiting)
    assert await jamming.close() == 3


async def test_a_session_outlives_a_reboot_and_the_gap_is_free(stack, jamming, gpu):
    stack.gpu.scale_down(jamming.id)
    gpu.answer("/status/peek", BOOTING)
    for _ in range(2):
        await pass_time(stack, jamming, 35)
        status = await jamming.status()
        assert (status["billing_state"], status["credits_remaining"]) == ("active", 597)
    gpu.recover()
    refusal(await jamming.get("next"), 409, "JAM_CONFLICT")
    ok(await jamming.start())
    await play(stack, jamming, 0)
    await play(stack, jamming, 4)
    assert await jamming.close() == 7


@pytest.mark.parametrize("trouble", ["forgotten", "failing"])
async def test_two_minutes_without_a_working_container_end_the_session(
    stack, jamming, gpu, trouble
):
    if trouble == "forgotten":
        gpu.answer("/status/peek", BOOTING)
    else:
        gpu.on("/jam/next", crash_afterwards)
        refusal(await jamming.get("next"), 502)
    await jamming.status()
    stack.clock.advance(119)
    assert (await jamming.status())["billing_state"] == "active"
    stack.clock.advance(1)
    assert (await jamming.status())["close_reason"] == "backend_error"
    assert await jamming.close() == 3
    assert len(gpu.calls("/session/close")) == (trouble == "failing")


async def test_chunks_are_paid_for_while_a_second_container_hides_the_times(stack, jamming, gpu):
    gpu.answer("/status/peek", BOOTING)
    for count in range(1, 6):
        await play(stack, jamming, 8)
        await row_reaches(stack, jamming.id, f"chunk_at = created_at + '{3 + 8 * count} s'")
    await stack.gpu.boot_second_container(jamming.id)
    await jamming.status()
    gpu.recover()
    await jamming.status()
    await play(stack, jamming, 8)
    assert await jamming.close() == 51


async def test_input_that_crashes_the_backend_earns_no_free_time(stack, jamming, gpu):
    async def crash_on_poison(request, handler):
        if "poison" in dict(await fields_of(request)):
            return web.json_response({}, status=500)
        return await handler(request)

    gpu.on(None, crash_on_poison)
    for attack in (
        lambda: jamming.get("next", poison=1),
        lambda: jamming.post("status", poison=1),
        lambda: jamming.post("update", poison=1),
        lambda: jamming.start(poison=1),
    ):
        refusal(await attack(), 502)
        await play(stack, jamming, 8)
    assert await jamming.close() == 35


async def test_hanging_up_earns_no_free_time(stack, jamming, gpu):
    gpu.hang("/jam/consume")
    request = asyncio.create_task(jamming.post("consume", chunk_index=0))
    await eventually(lambda: gpu.calls("/jam/consume"))
    request.cancel()
    await play(stack, jamming, 8)
    assert await jamming.close() == 11


async def test_the_wait_for_a_first_jam_that_will_not_start_is_free(stack, phone, gpu):
    gpu.answer("/jam/start", status=500)
    for _ in range(2):
        refusal(await phone.start(), 502)
        await pass_time(stack, phone, 25)
    gpu.recover()
    ok(await phone.start())
    await play(stack, phone, 4)
    assert await phone.close() == 4


async def test_the_activity_of_the_warm_up_is_not_charged_and_claims_nothing(stack, gpu):
    gpu.rewrite_peeks(lambda peek: peek | {"billable_start_ts": peek["billable_start_ts"] - 0.56})
    phone = await Phone.warm(stack)
    assert (await phone.status())["billable_elapsed_seconds"] == 0
    stack.clock.advance(4)
    await phone.keepalive()
    assert await phone.close() == 4


async def test_without_the_ledger_a_session_ends_a_minute_past_its_known_credit(stack):
    phone = await Phone.warm(stack, credit=100)
    ok(await phone.start())
    await stack.stop("billing-ledger")
    stack.clock.advance(159.9)
    ok(await phone.get("next"))
    stack.clock.advance(0.1)
    assert "insufficient_credits" in refusal(await phone.get("next"), 409)
    await stack.start("billing-ledger")
    stack.clock.advance(10)

    async def closed():
        return (await phone.post("close")).json().get("total_charged")

    assert await eventually(closed) == 100


async def start_and_close(user, *, jam=False):
    phone = Phone(user, ok(await user.post("/jam/warmup"))["session_id"])
    await phone.keepalive()
    if jam:
        ok(await phone.start())
    await phone.close()


async def test_a_user_gets_five_unused_starts_in_ten_minutes(stack, gpu):
    user = await stack.sign_in()
    await start_and_close(user, jam=True)
    gpu.answer("/warmup", status=500)
    refusal(await user.post("/jam/warmup"), 502)
    gpu.recover()
    for _ in range(5):
        await start_and_close(user)
        stack.clock.advance(10)

    for refused in await asyncio.gather(*(user.post("/jam/warmup") for _ in range(3))):
        assert "5 GPUs in 10 minutes" in refusal(refused, 429, "RATE_LIMITED")
        assert refused.headers["retry-after"] == "550"
    assert stack.gpu.cold_starts == 6
    await Phone.warm(stack)

    stack.clock.advance(550)
    await start_and_close(user)
    refusal(await user.post("/jam/warmup"), 429)


@pytest.mark.settings(rate_limits=False, max_unused_starts=1)
async def test_unused_starts_are_not_limited_when_rate_limits_are_off(stack):
    user = await stack.sign_in()
    for _ in range(2):
        await start_and_close(user)
    assert stack.gpu.cold_starts == 2


async def test_a_session_stored_by_the_release_carries_on(stack, jamming):
    new = ("outages", "replacements", "peeked_at", "served_at", "chunk_at", "jammed")
    await stack.stop("session-proxy")
    defaults = ", ".join(f"{name} = DEFAULT" for name in new)
    await stack.sql("session-proxy", f"UPDATE sessions SET {defaults}")
    await stack.sql("session-proxy", "DELETE FROM uptime")
    stack.clock.advance(30)
    phone = Phone(jamming.user.via(await stack.twin()), jamming.id)
    await play(stack, phone, 0)
    await play(stack, phone, 4)
    assert await phone.close() == 7
