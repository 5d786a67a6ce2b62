"""What a session costs."""

import asyncio

import pytest

from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.api.session.v1.events_pb2 import CreditRunningLow, SessionClosed
from coinslot.api.session.v1.sessions_pb2 import CLOSE_REASON_CLIENT
from coinslot.session_proxy.jam import lifecycle
from tests.clock import eventually
from tests.session_proxy.phone import (
    Phone,
    balance,
    pass_time,
    row_reaches,
    set_credit,
    ticks_until,
)
from tests.stack import ok, refusal


async def balance_reaches(user, seconds):
    async def reached():
        return await balance(user) == seconds

    await eventually(reached)


async def test_starting_needs_a_minute_of_credit(stack, gpu):
    user = await stack.sign_in()
    await set_credit(user, 59.999)
    detail = refusal(await user.post("/jam/warmup"), 402, "INSUFFICIENT_CREDITS")
    assert detail == "A session needs 60 seconds of credit; you have 59.999."
    assert gpu.heard == []
    await set_credit(user, 60)
    ok(await user.post("/jam/warmup"))


async def test_idle_time_after_last_activity_is_held_but_not_charged(stack, phone):
    stack.clock.advance(30.0019)
    ok(await phone.start())
    stack.clock.advance(100)
    await row_reaches(stack, phone.id, "charged_milli = 30001")
    await balance_reaches(phone.user, 469.999)
    assert (await phone.status())["credits_remaining"] == 469.999

    assert await phone.close() == 30.001
    assert await balance(phone.user) == 569.999


async def test_a_pause_is_charged_once_activity_follows_it(stack, phone):
    ok(await phone.start())
    ok(await phone.post("stop"))
    stack.clock.advance(200)
    await balance_reaches(phone.user, 400)
    await phone.keepalive()
    assert await phone.close() == 200


async def test_a_close_charges_once_however_often_and_wherever_it_is_asked(stack, phone):
    elsewhere = Phone(phone.user.via(await stack.twin()), phone.id)
    stack.clock.advance(42)
    await phone.keepalive()
    assert await asyncio.gather(*(app.close() for app in [phone, elsewhere] * 5)) == [42] * 10

    stack.clock.advance(500)  # The backend's own total has grown meanwhile.
    assert await phone.close() == 42
    status = await phone.status()
    assert (status["billable_elapsed_seconds"], status["credits_remaining"]) == (42, 558)
    assert (status["close_reason"], status["warning"]) == ("client", "")
    assert await stack.events(SessionClosed) == [
        SessionClosed(
            session_id=phone.id,
            user_id=phone.user.id,
            reason=CLOSE_REASON_CLIENT,
            charged_milli=42_000,
        )
    ]


async def test_credit_runs_down_through_each_warning_to_a_cut_off_with_free_grace(stack, gpu):
    phone = await Phone.warm(stack, credit=70)
    ok(await phone.start())
    for seconds, warning in [(10, ""), (1, "low"), (1, "low"), (29, "urgent"), (31, "grace")]:
        stack.clock.advance(seconds)
        assert (await phone.keepalive())["warning"] == warning
    stack.clock.advance(9.9)
    ok(await phone.get("next"))

    stack.clock.advance(0.1)
    assert "insufficient_credits" in refusal(await phone.get("next"), 409)
    assert await phone.close() == 70
    assert (await phone.status())["close_reason"] == "insufficient_credits"
    assert gpu.calls("/session/close")[0]["reason"] == "insufficient_credits"
    assert ok(await phone.user.post("/credits/add", json={"seconds": 5}))["balance_seconds"] == 5
    events = await stack.events(CreditRunningLow)
    assert [(event.warning, event.available_milli) for event in events] == [
        ("low", 59_000),
        ("urgent", 29_000),
        ("grace", 0),
    ]


async def test_a_top_up_within_the_grace_continues_the_session(stack):
    phone = await Phone.warm(stack, credit=60)
    stack.clock.advance(61)
    assert (await phone.keepalive())["warning"] == "grace"
    stack.clock.advance(9)
    ok(await phone.user.post("/credits/add", json={"seconds": 300}))
    stack.clock.advance(10)
    status = await phone.keepalive()
    assert (status["billing_state"], status["warning"]) == ("active", "")
    assert await phone.close() == 80
    assert await balance(phone.user) == 280


async def test_a_silent_app_is_cut_off_by_ticks_alone_and_gets_its_idle_time_back(stack):
    phone = await Phone.warm(stack, credit=60)
    stack.clock.advance(5)
    await phone.keepalive()
    stack.clock.advance(100)
    await row_reaches(stack, phone.id, "warning = 'grace' AND state = 'active'")
    stack.clock.advance(10)
    row = await row_reaches(stack, phone.id, "settled")
    assert (row["close_reason"], await balance(phone.user)) == ("insufficient_credits", 55)


async def test_a_silent_session_is_closed_shortly_before_its_container_would_go(stack, phone, gpu):
    stack.clock.advance(8)
    await phone.keepalive()
    stack.clock.advance(569)
    assert (await phone.status())["billing_state"] == "active"
    stack.clock.advance(6)
    row = await row_reaches(stack, phone.id, "settled")
    assert (row["close_reason"], await balance(phone.user)) == ("idle", 592)
    assert (gpu.calls("/session/close")[0]["reason"], stack.gpu.cold_starts) == ("idle", 1)


async def test_without_the_ledger_a_session_goes_on_and_is_charged_in_full_later(stack, phone):
    newcomer = await stack.sign_in()
    await stack.stop("billing-ledger")
    refusal(await newcomer.post("/jam/warmup"), 503)
    assert ok(await phone.user.post("/jam/warmup"))["session_id"] == phone.id
    stack.clock.advance(45)
    ok(await phone.start())
    status = await phone.keepalive()
    assert (status["billing_state"], status["credits_remaining"]) == ("active", 555)

    await stack.start("billing-ledger")
    sql = "SELECT FROM sessions WHERE charged_milli = 45000"
    await ticks_until(stack, lambda: stack.sql("session-proxy", sql), step_seconds=1)
    assert await phone.close() == 45
    assert await balance(phone.user) == 555


async def test_without_the_ledger_a_close_frees_the_slot_and_a_repeat_gives_the_total(
    stack, phone, monkeypatch
):
    monkeypatch.setattr(lifecycle, "CLOSE_WAIT_SECONDS", 1)
    await stack.stop("billing-ledger")
    stack.clock.advance(45)
    await phone.keepalive()
    refusal(await phone.post("close"), 503, "CHARGE_PENDING")
    await row_reaches(stack, phone.id, "NOT holds_slot AND NOT settled")
    refusal(await phone.get("next"), 409)

    await stack.start("billing-ledger")
    await ticks_until(stack, lambda: stack.events(SessionClosed))
    assert await phone.close() == 45
    assert await balance(phone.user) == 555


async def test_the_grace_waits_while_the_ledger_cannot_say_if_the_user_topped_up(stack):
    phone = await Phone.warm(stack, credit=60)
    stack.clock.advance(61)
    assert (await phone.keepalive())["warning"] == "grace"
    await stack.stop("billing-ledger")
    stack.clock.advance(30)
    ok(await phone.start())

    await stack.start("billing-ledger")
    assert (await phone.reaches("closed"))["close_reason"] == "insufficient_credits"
    assert await phone.close() == 60


@pytest.mark.settings(gpu_max_sessions=12)
async def test_the_readings_of_many_sessions_share_calls_to_the_ledger(stack, monkeypatch):
    phones = await asyncio.gather(*(Phone.warm(stack) for _ in range(12)))
    batches, request = [], ledger_pb2.RecordReadingsRequest

    def counted(readings, **options):
        batches.append(len(readings))
        return request(readings=readings, **options)

    monkeypatch.setattr(ledger_pb2, "RecordReadingsRequest", counted)
    stack.clock.advance(5)
    for phone in phones:
        await balance_reaches(phone.user, 595)
    assert max(batches) > 1


async def test_ticks_go_on_when_the_databases_own_clock_steps_back(stack, phone):
    await pass_time(stack, phone, 10)
    stack.clock.advance(-300)
    await row_reaches(stack, phone.id, "billed_at = created_at - interval '290 s'")
    stack.clock.advance(5)
    await row_reaches(stack, phone.id, "billed_at = created_at - interval '285 s'")
