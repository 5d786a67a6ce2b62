import asyncio
from uuid import uuid4

import pytest

from coinslot.api.auth.v1.events_pb2 import UserDeleted, UserSuspended
from tests.billing_ledger.invoices.studio import RESOURCES, Studio, administer
from tests.session_proxy.phone import Phone, balance, set_credit
from tests.stack import ok, refusal


async def test_bad_plans_foreign_ids_and_repeats_change_nothing(stack, studio):
    stranger = Studio(stack, await stack.sign_in())
    refusal(await stranger.create(), 403, "NOT_APPROVED")
    for plan in ("", "gold"):
        assert "metered, unmetered" in refusal(await studio.create(plan), 400, "UNKNOWN_PLAN")
    await studio.reserve(" Metered ")
    refusal(await studio.create(), 409, "ALREADY_RESERVED")
    refusal(await studio.user.get(f"{RESOURCES}/nonsense"), 400)
    refusal(await studio.user.get(f"{RESOURCES}/{uuid4()}"), 404)
    for tail in ("", "/activities"):
        refusal(await stranger.user.get(studio.path + tail), 404)
    for action in ("plan", "deactivate", "reactivate"):
        refusal(await stranger.user.post(f"{studio.path}/{action}"), 404)
    for _ in range(2):
        await studio.change("deactivate", "inactive")
    history = ok(await studio.user.get(f"{studio.path}/activities"))["activities"]
    assert [one["kind"] for one in history] == ["deactivated", "provided", "created"]
    preview = await studio.preview()
    assert [item["amount"]["amount"] for item in preview["items"]] == [300, -300]
    assert preview["carries_forward"]


async def test_a_race_sells_only_the_slots_that_there_are(stack, studio):
    studios = [studio, *[await Studio.approved(stack) for _ in range(4)]]
    replies = await asyncio.gather(*(one.create() for one in studios))
    assert sorted(reply.status_code for reply in replies) == [200, 200, 409, 409, 409]
    assert ok(await studio.user.get("/api/v1/resource-plans"))["slots_left"] == 0


@pytest.mark.settings(gpu_max_sessions=1)
async def test_a_slot_that_the_gpus_lack_is_free_until_it_is_there(stack, studio):
    other, phone = await Studio.approved(stack), await Phone.warm(stack)
    ok(await studio.create())
    await studio.slot_is("pending", in_sync=False)
    await phone.close()
    await studio.slot_is("active")
    ok(await other.create())
    assert "No GPU slot" in (await other.slot_is("pending", in_sync=False))["sync_error"]
    assert (await other.preview())["items"] == []
    await studio.change("deactivate", "inactive")
    await other.slot_is("active")


@pytest.mark.settings(gpu_max_sessions=2)
async def test_the_owner_never_queues_and_the_pool_shrinks(stack, studio):
    await studio.reserve()
    await Phone.warm(stack)
    waiting = await Phone.queued(stack)
    await Phone(studio.user, ok(await studio.user.post("/jam/warmup"))["session_id"]).close()
    assert (await waiting.status())["billing_state"] == "queued"
    await studio.change("deactivate", "inactive")
    await waiting.reaches("active")


async def test_included_time_takes_no_credit_until_the_plan_changes(stack, studio):
    await studio.reserve("unmetered")
    await set_credit(studio.user, 50)
    phone = Phone(studio.user, ok(await studio.user.post("/jam/warmup"))["session_id"])
    stack.clock.advance(80)
    await phone.keepalive()
    assert ((await phone.status())["warning"], await balance(studio.user)) == ("", 50)
    await studio.change("plan", "active", plan="metered")
    stack.clock.advance(20)
    await phone.keepalive()
    assert (await phone.close(), await balance(studio.user)) == (20, 30)


async def test_a_slot_goes_when_its_owner_is_suspended_withdrawn_or_deleted(stack, studio):
    async def announce(event_type):
        async with stack.hosts["auth"].database.transaction() as tx:
            await stack.hosts["auth"].outbox.publish(tx, event_type(user_id=studio.user.id))

    await studio.reserve()
    await announce(UserSuspended)
    await studio.slot_is("suspended")
    await studio.change("reactivate", "active")
    ok(await administer(stack, f"customers/{studio.user.id}/withdraw"))
    await studio.slot_is("suspended")
    ok(await administer(stack, f"customers/{studio.user.id}/approve"))
    await studio.change("reactivate", "active")
    await announce(UserDeleted)
    await studio.slot_is("suspended")
    refusal(await administer(stack, f"customers/{studio.user.id}/approve"), 404)


async def test_a_change_is_sent_until_it_is_heard_and_a_lower_cap_stops_the_bill(stack, studio):
    other = await Studio.approved(stack)
    await studio.reserve()
    await stack.stop("session-proxy")
    ok(await other.create())
    stack.clock.advance(30)
    assert "not answered" in (await other.slot_is("pending", in_sync=False))["sync_error"]
    await stack.start("session-proxy")
    await other.slot_is("active")
    await stack.stop("session-proxy")
    await stack.start("session-proxy", gpu_max_sessions=1)
    await other.slot_is("pending", in_sync=False)
    await studio.slot_is("active")
    assert (await other.preview())["total"]["amount"] == 0
