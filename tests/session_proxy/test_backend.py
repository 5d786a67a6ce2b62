"""The backend's habits, and its failures."""

import asyncio
import logging

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from coinslot.session_proxy.jam import backend, lifecycle
from tests.clock import eventually
from tests.session_proxy.phone import Phone, balance, pass_time, row_reaches
from tests.stack import GPU_API_KEY, ok, refusal


async def test_a_refusal_is_a_4xx_with_the_backends_reason(phone, gpu):
    assert refusal(await phone.get("next"), 409, "JAM_CONFLICT") == "No active jam"
    noise = await phone.start(loop_audio=b"\xff not audio")
    assert refusal(noise, 400, "JAM_REFUSED") == "Could not decode the audio"
    ok(await phone.start())
    assert refusal(await phone.start(), 409, "JAM_CONFLICT") == "Jam already running"
    assert "loudness_headroom_db" in refusal(
        await phone.post("update", loudness_headroom_db="loud"), 400, "JAM_REFUSED"
    )
    gpu.answer("/jam/reseed", {"ok": False, "error": "No weights in /cache/models/v2 yet"})
    assert refusal(await phone.post("reseed"), 400) == "No weights in <path> yet"


async def test_a_backend_that_is_broken_down_or_slow_is_a_502_or_504(
    phone, gpu, monkeypatch, caplog
):
    caplog.set_level(logging.INFO, "coinslot")
    for status, body in [(500, {"error": "/cache/jax is full"}), (401, {}), (200, "<html>")]:
        gpu.answer(None, body, status)
        assert "cache" not in refusal(await phone.post("stop"), 502)
        refusal(await phone.get("next"), 502)
        gpu.recover()
    gpu.go_down()
    refusal(await phone.post("stop"), 502)
    refusal(await phone.post("status"), 502)
    assert (await phone.status())["billing_state"] == "active"

    gpu.recover()
    gpu.hang("/jam/next")
    monkeypatch.setattr(backend, "CALL_TIMEOUT_SECONDS", 0.05)
    refusal(await phone.get("next"), 504)
    assert caplog.records
    assert GPU_API_KEY not in str([vars(record) for record in caplog.records])


@pytest.mark.settings(gpu_max_sessions=1)
async def test_a_failed_warm_up_costs_nothing_and_frees_its_slot(stack, gpu, monkeypatch):
    user = await stack.sign_in()

    def hang():
        monkeypatch.setattr(backend, "LONG_TIMEOUT_SECONDS", 0.2)
        gpu.hang("/warmup")

    for trouble, status in [
        (gpu.go_down, 502),
        (lambda: gpu.answer("/warmup", {"ok": False, "error": "No GPUs"}), 502),
        (lambda: gpu.answer("/warmup", {"ok": True, "warmed": True}), 502),
        (hang, 504),
    ]:
        trouble()
        refusal(await user.post("/jam/warmup"), status)
        gpu.recover()
    monkeypatch.undo()
    assert await balance(user) == 600
    ok(await user.post("/jam/warmup"))
    assert (stack.gpu.cold_starts, gpu.calls("/session/close")) == (1, [])


@pytest.mark.settings(gpu_modal_key="modal-id", gpu_modal_secret="modal-secret")
async def test_a_303_is_followed_with_get_and_the_same_headers(stack, gpu):
    results = []

    async def defer(request, handler):
        results.append(await handler(request))
        return web.Response(status=303, headers={"Location": "/results/1?sig=a%2Fb"})

    async def deliver(request, handler):
        return results.pop()

    gpu.on("/warmup", defer)
    gpu.on("/results/1", deliver)
    await Phone.warm(stack)
    assert [(c.method, c.path) for c in gpu.calls()] == [("POST", "/warmup"), ("GET", "/results/1")]
    assert gpu.calls()[1]["sig"] == "a/b"
    for call in gpu.heard:
        sent = [call.headers[name] for name in ("X-API-Key", "Modal-Key", "Modal-Secret")]
        assert sent == [GPU_API_KEY, "modal-id", "modal-secret"]


async def test_a_redirect_is_not_followed_to_another_origin_or_for_ever(phone, gpu):
    visits = []

    async def visited(request):
        visits.append(request)
        return web.json_response({"ok": True})

    app = web.Application()
    app.router.add_route("*", "/", visited)
    async with TestServer(app) as elsewhere:
        for status in (303, 307):
            gpu.answer(
                "/jam/stop", status=status, headers={"Location": str(elsewhere.make_url("/"))}
            )
            refusal(await phone.post("stop"), 502)
            gpu.recover()
    assert visits == []

    gpu.answer("/jam/update", status=303, headers={"Location": "/jam/update"})
    refusal(await phone.post("update"), 502)
    assert len(gpu.calls("/jam/update")) == backend.MAX_REDIRECTS


@pytest.mark.parametrize("skew", [-86_400, 3600])
async def test_the_backends_clock_need_not_agree_with_ours(stack, gpu, skew):
    gpu.rewrite_peeks(
        lambda peek: {k: v + skew if v and k.endswith("_ts") else v for k, v in peek.items()}
    )
    phone = await Phone.warm(stack)
    stack.clock.advance(20)
    ok(await phone.start())
    stack.clock.advance(15)
    assert (await phone.status())["credits_remaining"] == 565
    assert await phone.close() == 20


@pytest.mark.parametrize("route", ["start", "status", "close", "warmup"])
async def test_a_session_past_its_window_is_settled_without_a_call(stack, phone, gpu, route):
    stack.clock.advance(9)
    await phone.keepalive()
    # As just after an outage of every replica, a request comes before the first tick.
    await stack.stop("session-proxy")
    await stack.sql("session-proxy", "UPDATE sessions SET due_at = due_at + interval '1 day'")
    gpu.heard.clear()
    stack.clock.advance(700)
    phone = Phone(phone.user.via(await stack.twin()), phone.id)

    response = await (phone.start() if route == "start" else phone.post(route))
    assert response.status_code == (409 if route == "start" else 200)
    assert await phone.close() == 9
    assert phone.id not in [call["session_id"] for call in gpu.calls()]
    assert await balance(phone.user) == 591


async def test_the_gap_before_a_replaced_container_is_not_charged(stack, phone):
    await pass_time(stack, phone, 10)
    await phone.keepalive()
    stack.gpu.scale_down(phone.id)
    await pass_time(stack, phone, 80)
    assert (await phone.keepalive())["billable_elapsed_seconds"] == 10
    stack.clock.advance(4)
    await phone.keepalive()
    assert (await phone.close(), stack.gpu.cold_starts) == (14, 2)


async def test_a_close_that_starts_a_new_container_does_not_charge_the_gap(stack, phone):
    await pass_time(stack, phone, 10)
    ok(await phone.start())
    stack.gpu.scale_down(phone.id)
    await pass_time(stack, phone, 80)
    assert (await phone.close(), stack.gpu.cold_starts) == (10, 2)


async def test_a_session_that_the_backend_has_closed_ends_as_its_error(stack, phone, gpu):
    stack.clock.advance(10)
    await phone.keepalive()
    gpu.rewrite_peeks(
        lambda peek: (
            peek | {"billing_state": "closed", "closed_last_activity_ts": peek["last_activity_ts"]}
        )
    )
    stack.clock.advance(5)
    row = await row_reaches(stack, phone.id, "settled")
    assert (row["close_reason"], await balance(phone.user)) == ("backend_error", 590)
    assert gpu.calls("/session/close") == []


async def test_a_long_outage_frees_the_slot_and_is_not_charged(stack, phone, gpu):
    stack.clock.advance(10)
    await phone.keepalive()
    gpu.go_down()
    stack.clock.advance(5)
    await row_reaches(stack, phone.id, "unreachable_since IS NOT NULL")
    stack.clock.advance(60)
    row = await row_reaches(stack, phone.id, "settled AND NOT holds_slot")
    assert (row["close_reason"], await balance(phone.user)) == ("backend_error", 590)


@pytest.mark.parametrize(("outage_seconds", "charged"), [(58, 12), (60, 10)])
async def test_a_close_waits_a_minute_for_the_backends_last_word(
    stack, phone, gpu, monkeypatch, outage_seconds, charged
):
    await pass_time(stack, phone, 10)
    await phone.keepalive()
    gpu.answer("/status/peek", status=500)
    # The next tick is at 15 s. One that saw the backend fail would make these 2 s free.
    await pass_time(stack, phone, 2)
    ok(await phone.post("stop"))
    with monkeypatch.context() as impatient:
        impatient.setattr(lifecycle, "CLOSE_WAIT_SECONDS", 0.05)
        refusal(await phone.post("close"), 503, "CHARGE_PENDING")
    await row_reaches(stack, phone.id, "close_done")
    if outage_seconds < 60:
        gpu.recover()
    stack.clock.advance(outage_seconds)
    await row_reaches(stack, phone.id, "settled")
    assert await phone.close() == charged
    assert len(gpu.calls("/session/close")) == 1


async def test_a_backend_that_hangs_on_one_session_does_not_delay_the_ticks_of_others(
    stack, phone, gpu, monkeypatch
):
    monkeypatch.setattr(backend, "PEEK_TIMEOUT_SECONDS", 600)
    other = await Phone.warm(stack)
    gpu.hang(None, phone.id)
    stuck = [asyncio.create_task(phone.get("next")) for _ in range(110)]
    await eventually(lambda: len(gpu.calls("/jam/next")) == len(stuck))
    for tick in (1, 2, 3):
        stack.clock.advance(5)
        ok(await other.post("stop"))
        stack.clock.advance(5)
        await row_reaches(stack, other.id, f"charged_milli = {tick * 10_000 - 5000}")
    assert not any(request.done() for request in stuck)
    for request in stuck:
        request.cancel()
