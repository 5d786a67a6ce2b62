"""Warm-ups, slots and the queue."""

import asyncio
from collections import Counter

import pytest

from coinslot.api.session.v1.events_pb2 import SessionPromoted
from coinslot.session_proxy.jam import slots
from coinslot.session_proxy.jam.ledger import LedgerClient
from tests.clock import eventually
from tests.session_proxy.phone import Phone, balance, row_reaches, set_credit, ticks_until
from tests.stack import ok, refusal

one_slot = pytest.mark.settings(gpu_max_sessions=1)


async def hang_up_during_warm_up(user, gpu):
    """The session's id, and the event that lets its GPU come up."""
    ready = gpu.hang("/warmup")
    request = asyncio.create_task(user.post("/jam/warmup"))
    (call,) = await eventually(lambda: gpu.calls("/warmup"))
    request.cancel()
    return call["session_id"], ready


async def positions(*phones):
    return [(await phone.status())["queue_position"] for phone in phones]


@pytest.mark.long
async def test_twenty_users_race_for_three_slots_on_two_replicas_and_three_get_one(stack):
    replicas = [stack, await stack.twin()] * 10
    users = [(await stack.sign_in()).via(replica) for replica in replicas]
    replies = await asyncio.gather(*(user.post("/jam/warmup") for user in users))
    assert Counter(reply.status_code for reply in replies) == {200: 3, 202: 17}
    assert sorted(reply.json()["queue_position"] for reply in replies) == [0, 0, *range(18)]
    assert stack.gpu.cold_starts == 3

    phones = [Phone(u, r.json()["session_id"]) for u, r in zip(users, replies, strict=True)]
    places = dict(zip(phones, await positions(*phones), strict=True))
    phones.sort(key=places.get)
    await asyncio.gather(*(phone.close() for phone in phones[:3]))
    for phone in phones[3:6]:
        await phone.reaches("active")
    assert await positions(*phones[6:]) == list(range(1, 15))
    assert stack.gpu.cold_starts == 6


async def test_simultaneous_warm_ups_of_one_user_join_one_session(stack, gpu):
    user = await stack.sign_in()
    apps = [user, user.via(await stack.twin())] * 4
    replies = await asyncio.gather(*(app.post("/jam/warmup") for app in apps))
    assert len({ok(reply)["session_id"] for reply in replies}) == 1
    assert len(gpu.calls("/warmup")) == 1


async def test_a_retry_after_a_hang_up_joins_the_warm_up_and_the_wait_is_free(stack, gpu):
    user = await stack.sign_in()
    session_id, ready = await hang_up_during_warm_up(user, gpu)
    stack.clock.advance(60)
    retry = asyncio.create_task(user.post("/jam/warmup"))
    await row_reaches(stack, session_id, "polled_at > created_at")
    ready.set()
    assert ok(await retry)["session_id"] == session_id
    assert len(gpu.calls("/warmup")) == 1

    phone = Phone(user, session_id)
    stack.clock.advance(3)
    await phone.keepalive()
    assert await phone.close() == 3


@one_slot
async def test_a_warm_gpu_that_nobody_claims_is_closed_for_free(stack, gpu):
    user = await stack.sign_in()
    session_id, ready = await hang_up_during_warm_up(user, gpu)
    ready.set()
    await row_reaches(stack, session_id, "last_receipt = 1")
    stack.clock.advance(85)
    await row_reaches(stack, session_id, "last_receipt = 2 AND state = 'active'")
    assert await balance(user) == 600

    stack.clock.advance(5)
    row = await row_reaches(stack, session_id, "settled")
    assert (row["close_reason"], await balance(user)) == ("idle", 600)
    await Phone.warm(stack)


@one_slot
async def test_a_close_during_warm_up_is_free_and_the_slot_waits_for_the_gpu(stack, gpu):
    user = await stack.sign_in()
    session_id, ready = await hang_up_during_warm_up(user, gpu)
    assert await Phone(user, session_id).close() == 0
    waiting = await Phone.queued(stack)
    ready.set()
    await waiting.reaches("active")
    assert [call["session_id"] for call in gpu.calls("/session/close")] == [session_id]


@one_slot
async def test_no_gpu_is_started_for_a_session_that_closes_as_its_turn_comes(
    stack, gpu, monkeypatch
):
    playing, waiting = await Phone.warm(stack), await Phone.queued(stack)
    asked, answer = asyncio.Event(), asyncio.Event()

    async def slow_ledger(*_):
        asked.set()
        await answer.wait()
        return 600_000

    monkeypatch.setattr(LedgerClient, "available_milli", slow_ledger)
    await playing.close()
    await asked.wait()
    assert await waiting.close() == 0
    answer.set()
    await row_reaches(stack, waiting.id, "NOT holds_slot")
    assert [call["session_id"] for call in gpu.calls("/warmup")] == [playing.id]


async def test_another_replica_finishes_the_warm_up_of_one_that_died(stack, gpu):
    user = await stack.sign_in()
    session_id, ready = await hang_up_during_warm_up(user, gpu)
    await stack.stop("session-proxy")
    ready.set()
    await eventually(lambda: stack.gpu.cold_starts)
    user = user.via(await stack.twin())
    stack.clock.advance(10)
    assert ok(await user.post("/jam/warmup"))["session_id"] == session_id
    assert await Phone(user, session_id).close() == 0
    assert len(gpu.calls("/warmup")) == 1


async def test_a_long_warm_up_renews_its_lease(stack, gpu):
    session_id, _ = await hang_up_during_warm_up(await stack.sign_in(), gpu)
    stack.clock.advance(9)
    row = await row_reaches(stack, session_id, "due_at = created_at + interval '19 s'")
    assert (row["state"], row["warmup_attempts"]) == ("warming", 1)


@one_slot
async def test_polling_shows_the_promotion_and_the_wait_is_free(stack, phone):
    user = await stack.sign_in()
    queued = ok(await user.post("/jam/warmup"), 202)
    assert (queued["billing_state"], queued["queue_position"]) == ("queued", 1)
    assert queued["warmed"] is False
    assert ok(await user.post("/jam/warmup"), 202) == queued
    waiting = Phone(user, queued["session_id"])
    stack.clock.advance(50)
    await phone.close()
    assert (await waiting.reaches("active"))["credits_remaining"] == 600
    assert await stack.events(SessionPromoted) == [
        SessionPromoted(session_id=waiting.id, user_id=user.id)
    ]


@one_slot
async def test_a_higher_tier_goes_first_and_then_the_earlier_arrival(stack, phone):
    first, second = await Phone.queued(stack), await Phone.queued(stack)
    user, admin = await stack.sign_in(), await stack.sign_in_admin()
    bought = {"tier": "hobby", "reason": "purchase"}
    ok(await admin.post(f"/api/v1/admin/users/{user.id}/tiers", json=bought))
    pro = Phone(user, ok(await user.post("/jam/warmup"), 202)["session_id"])
    assert await positions(pro, first, second) == [1, 2, 3]
    await phone.close()
    await pro.reaches("active")
    assert await positions(first, second) == [1, 2]


@one_slot
async def test_a_minute_without_a_poll_gives_up_the_place(stack, phone):
    gone, patient = await Phone.queued(stack), await Phone.queued(stack)
    stack.clock.advance(59)
    assert await positions(patient) == [2]
    stack.clock.advance(1)
    assert await positions(patient) == [1]
    assert (await row_reaches(stack, gone.id, "settled"))["close_reason"] == "idle"
    await phone.close()
    await patient.reaches("active")


@one_slot
async def test_credit_is_checked_again_at_promotion(stack, phone):
    broke, solvent = await Phone.queued(stack), await Phone.queued(stack)
    await set_credit(broke.user, 10)
    await phone.close()
    await solvent.reaches("active")
    status = await broke.status()
    assert (status["close_reason"], status["credits_remaining"]) == ("insufficient_credits", 10)
    assert stack.gpu.cold_starts == 2


@one_slot
async def test_a_promotion_waits_for_the_ledger(stack, phone):
    waiting = await Phone.queued(stack)
    await stack.stop("billing-ledger")
    closing = asyncio.create_task(phone.post("close"))
    await waiting.reaches("warming")
    closing.cancel()
    assert stack.gpu.cold_starts == 1
    await stack.start("billing-ledger")
    sql = "SELECT FROM sessions WHERE state = 'active'"
    await ticks_until(stack, lambda: stack.sql("session-proxy", sql))
    assert (await waiting.status())["billing_state"] == "active"


@one_slot
async def test_two_silent_minutes_lose_the_slot_when_others_wait(stack, phone):
    stack.clock.advance(119)
    waiting = await Phone.queued(stack)
    assert (await phone.status())["billing_state"] == "active"
    stack.clock.advance(6)
    await waiting.reaches("active")
    assert ((await phone.status())["close_reason"], await phone.close()) == ("idle", 0)


@one_slot
async def test_a_restart_with_more_slots_promotes_those_who_wait(stack, phone):
    waiting = await Phone.queued(stack)
    await stack.stop("session-proxy")
    await stack.start("session-proxy", gpu_max_sessions=2)
    assert (await row_reaches(stack, waiting.id, "state = 'active'"))["holds_slot"]


@one_slot
async def test_a_full_queue_refuses_newcomers(stack, phone, monkeypatch):
    monkeypatch.setattr(slots, "MAX_QUEUED", 1)
    await Phone.queued(stack)
    refusal(await (await stack.sign_in()).post("/jam/warmup"), 503, "QUEUE_FULL")
