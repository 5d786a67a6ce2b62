"""The backend is told of a close for as long as the container can be alive. Then the row may go."""

import asyncio

import pytest

from coinslot.session_proxy.jam import backend, store
from tests.clock import eventually
from tests.session_proxy.phone import Phone, balance, pass_time, row_reaches, ticks_until
from tests.stack import ok, refusal

GIVEN_UP = "coinslot.gpu.closes_given_up"


async def told(stack, step_seconds=1):
    sql = "SELECT * FROM sessions WHERE close_done"
    return (await ticks_until(stack, lambda: stack.sql("session-proxy", sql), step_seconds))[0]


async def test_a_close_that_fails_delays_nothing_and_another_replica_tries_again(
    stack, jamming, gpu
):
    gpu.answer("/session/close", status=500)
    assert ok(await jamming.post("close", rating=5))["total_charged"] == 3
    await row_reaches(stack, jamming.id, "NOT holds_slot AND NOT close_done")
    stack.clock.advance(300)
    await eventually(lambda: len(gpu.calls("/session/close")) > 1)
    await stack.stop("session-proxy")
    gpu.recover()
    await stack.start("session-proxy")
    stack.clock.advance(15)
    row = await told(stack)
    assert (row["extras"], row["close_due_at"]) == ("", None)
    assert gpu.calls("/session/close")[-1]["rating"] == "5"
    assert (stack.gpu.peek(jamming.id)["billing_state"], stack.gpu.cold_starts) == ("closed", 1)
    assert await balance(jamming.user) == 597


async def test_a_session_that_ends_while_peeks_fail_is_closed_before_its_container_goes(
    stack, phone, gpu
):
    await pass_time(stack, phone, 560)
    gpu.answer("/status/peek", status=500)
    stack.clock.advance(10)
    await row_reaches(stack, phone.id, "close_done")
    assert (stack.gpu.peek(phone.id)["billing_state"], stack.gpu.cold_starts) == ("closed", 1)


async def test_a_close_is_given_up_and_counted_once_a_call_would_rent_a_new_gpu(
    metric, stack, phone, gpu
):
    before = metric(GIVEN_UP)
    gpu.answer("/session/close", status=500)
    await phone.close()
    gpu.recover()
    gpu.heard.clear()
    stack.clock.advance(596)
    await eventually(lambda: metric(GIVEN_UP) == before + 1)
    assert (await told(stack))["close_due_at"] is None
    assert gpu.calls() == []


async def test_a_container_that_comes_up_after_its_warm_up_timed_out_is_closed(
    stack, gpu, monkeypatch
):
    monkeypatch.setattr(backend, "LONG_TIMEOUT_SECONDS", 0.2)
    ready = gpu.hang("/warmup")
    refusal(await (await stack.sign_in()).post("/jam/warmup"), 504)
    stack.clock.advance(100)
    ready.set()
    row = await told(stack)
    assert (stack.gpu.peek(str(row["id"]))["billing_state"], stack.gpu.cold_starts) == ("closed", 1)


@pytest.mark.parametrize(("days", "left"), [(None, 4), (31, 1)])
async def test_closed_sessions_are_kept_for_the_retention_or_else_for_good(
    stack, gpu, monkeypatch, days, left
):
    monkeypatch.setattr(store, "_DELETE_BATCH", 2)
    *old, recent = [await Phone.warm(stack) for _ in range(3)] + [await Phone.queued(stack)]
    await recent.close()
    await asyncio.gather(*(phone.close() for phone in old))
    backdate = "UPDATE sessions SET closed_at = closed_at - make_interval(days => $2) WHERE id = $1"
    for phone in (*old, recent):
        await stack.sql("session-proxy", backdate, phone.id, 30 if phone is recent else 31)
    await stack.stop("session-proxy")
    await stack.start("session-proxy", retention_days=days)

    async def swept():
        work = await stack.sql("session-proxy", "SELECT FROM periodic_work WHERE name ~ 'uptime'")
        return work and len(await stack.sql("session-proxy", "SELECT FROM sessions")) == left

    await ticks_until(stack, swept, step_seconds=60)
    assert await recent.close() == 0
    assert (await old[0].post("close")).status_code == (404 if days else 200)
