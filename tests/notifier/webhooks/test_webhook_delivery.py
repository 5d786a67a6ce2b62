import asyncio
from datetime import datetime

import pytest
from standardwebhooks import Webhook

from coinslot.api.entitlement.v1.events_pb2 import TierChanged
from coinslot.chassis.errors import SetupError
from coinslot.notifier import checks
from coinslot.notifier.settings import Settings
from coinslot.notifier.webhooks.gauges import WEBHOOK_GAUGES
from tests.clock import eventually
from tests.needs import SIGN_IN
from tests.notifier.webhooks.receiver import DELIVERIES, WEBHOOKS, Receiver
from tests.stack import ok

pytestmark = pytest.mark.services(*SIGN_IN, "notifier")


async def change_tiers(stack, user, count=1):
    host = stack.hosts["entitlement"]
    async with host.database.transaction() as tx:
        await host.outbox.publish(tx, *[TierChanged(user_id=user.id, tier="hobby")] * count)


async def restart_notifier(stack, admin, **settings):
    await stack.start("notifier", **settings)

    async def answers():
        return (await admin.get(WEBHOOKS)).is_success

    await eventually(answers)


async def gauge(stack, name):
    [(value,)] = await stack.sql("notifier", WEBHOOK_GAUGES[f"coinslot.webhooks.{name}"][1])
    return value


async def doctor(stack, infrastructure):
    settings = Settings(**stack.settings, service_key=infrastructure.service_keys["notifier"])
    [check] = [check for check in checks.checks(settings) if check.subject == "webhooks"]
    return await check.run()


async def test_a_failure_is_retried_for_a_day_and_can_then_be_replayed(
    stack, infrastructure, endpoint, metric
):
    hook, failed = await endpoint(), metric("coinslot.webhooks.attempts", outcome="failed")
    hook.status = 500
    await stack.sign_in()
    first = await hook.latest(attempts=1, last_result="HTTP 500", status="pending")
    assert await doctor(stack, infrastructure) == "endpoints: 1, pending: 1"
    assert await gauge(stack, "oldest_pending_seconds") >= 0
    hook.status = 400
    stack.clock.advance(hours=23)
    await hook.latest(attempts=2, last_result="HTTP 400", status="pending")
    stack.clock.advance(hours=1)
    await hook.latest(attempts=3, status="failed")
    assert metric("coinslot.webhooks.attempts", outcome="failed") == failed + 1
    assert await gauge(stack, "failed") == 1
    assert await gauge(stack, "oldest_pending_seconds") is None
    with pytest.raises(SetupError, match=hook.id):
        await doctor(stack, infrastructure)

    hook.status = 200
    assert await hook.replay(hook.id) == 1
    await hook.latest(status="delivered")
    assert await hook.replay(hook.id) == 0
    assert await hook.replay(first["id"]) == 1
    last = await hook.got(5)
    assert {(r.headers["webhook-id"], r.body.decode()) for r in hook.requests} == {
        (first["id"], first["body"])
    }
    assert last.headers["webhook-timestamp"] == str(int(stack.clock.now().timestamp()))

    await hook.latest(status="delivered")
    stack.clock.advance(days=30, hours=1)

    async def forgotten():
        return not await hook.log()

    await eventually(forgotten)


async def test_a_hanging_endpoint_delays_no_other_and_replicas_send_each_event_once(
    stack, endpoint
):
    await stack.twin()
    hanging, healthy = await endpoint("tier.changed"), await endpoint("tier.changed")
    hanging.gate = asyncio.Event()
    await change_tiers(stack, await stack.sign_in(), 40)
    await healthy.got(40)
    # Eight from each replica, none of which has ended.
    assert len(hanging.requests) <= 16
    assert {delivery["last_result"] for delivery in await hanging.log()} == {""}
    hanging.gate.set()
    await hanging.got(40)
    for hook in (hanging, healthy):
        assert len(hook.requests) == len({r.headers["webhook-id"] for r in hook.requests}) == 40


async def test_an_endpoint_that_is_gone_or_overloaded_is_left_alone_and_loses_nothing(
    stack, admin, endpoint
):
    gone, busy, healthy = [await endpoint() for _ in range(3)]
    gone.status, busy.status, busy.headers = 410, 429, {"Retry-After": "120"}
    user = await stack.sign_in()
    await gone.latest(last_result="HTTP 410")
    await busy.latest(last_result="HTTP 429")
    gone.status = busy.status = 200
    stack.clock.advance(119)
    await change_tiers(stack, user)
    await healthy.latest(type="tier.changed", status="delivered")
    listed = ok(await admin.get(WEBHOOKS))["webhooks"]
    assert [(w["disabled"], w["pending"]) for w in listed] == [(True, 2), (False, 2), (False, 0)]

    stack.clock.advance(2)
    await busy.got(3)
    assert len(gone.requests) == 1
    assert await gone.replay(gone.id) == 2
    await gone.got(3)


async def test_events_outlive_a_notifier_that_is_down_or_stops_while_sending(
    stack, admin, endpoint
):
    hook = await endpoint()
    hook.gate = asyncio.Event()
    ada = await stack.sign_in()
    cut_short = await hook.got(1)
    await stack.stop("notifier")
    hook.gate.set()
    bob, happened_at = await stack.sign_in(), stack.clock.now()
    stack.clock.advance(60)
    await restart_notifier(stack, admin)
    await hook.got(3)
    again = {r.event["data"]["user_id"]: r for r in hook.requests[1:]}
    assert again[ada.id].headers["webhook-id"] == cut_short.headers["webhook-id"]
    assert datetime.fromisoformat(again[bob.id].event["timestamp"]) == happened_at


async def test_a_redirect_is_not_followed_and_each_connection_obeys_the_address_rule(
    stack, site, admin, endpoint
):
    hook, target = await endpoint(), Receiver(site, admin)
    hook.status, hook.headers = 307, {"Location": target.url}
    await stack.sign_in()
    await hook.latest(last_result="HTTP 307", status="pending")
    assert target.requests == []

    hook.status = 200
    await stack.stop("notifier")
    await restart_notifier(stack, admin, mode="production")
    await hook.replay(hook.id)
    await hook.latest(last_result="The endpoint: a private address", status="pending")
    assert len(hook.requests) == 1

    await stack.stop("notifier")
    await restart_notifier(stack, admin, mode="production", webhook_networks="127.0.0.1/32")
    await hook.replay(hook.id)
    await hook.latest(status="delivered")


async def test_earlier_secrets_sign_through_the_overlap_and_no_longer(stack, admin, endpoint):
    hook, user = await endpoint("tier.changed"), await stack.sign_in()

    async def rotate(**fields):
        await admin.sign_in()
        return await admin.post(f"{WEBHOOKS}/{hook.id}/rotate", json=fields)

    async def signed_by(*secrets):
        count = len(hook.requests)
        await change_tiers(stack, user)
        request = await hook.got(count + 1)
        await hook.latest(status="delivered")
        signed = request.headers["webhook-id"], stack.clock.now(), request.body
        wanted = {Webhook(secret).sign(*signed) for secret in secrets}
        return set(request.headers["webhook-signature"].split(" ")) == wanted

    second, third = ok(await rotate())["secret"], ok(await rotate())["secret"]
    assert await signed_by(hook.secret, second, third)
    stack.clock.advance(hours=24)
    assert await signed_by(third)
    assert [(await rotate()).status_code for _ in range(5)] == [200, 200, 200, 200, 409]
    assert await signed_by(ok(await rotate(overlap_hours=0))["secret"])


async def test_deleting_a_user_erases_their_deliveries_and_drops_late_events(
    stack, admin, endpoint
):
    hook = await endpoint()
    ada = await stack.sign_in_at("/auth/signup", email="ada@example.com", password="a long phrase")
    created = {
        "user_id": ada.id,
        "email": "ada@example.com",
        "email_verified": False,
        "guest": False,
    }
    assert await hook.data("user.created") == [created]
    assert len(await hook.log(user_id=ada.id)) == 1
    ok(await admin.delete(f"/api/v1/admin/users/{ada.id}", params={"reason": "Asked"}))
    assert await hook.data("user.deleted") == [{"user_id": ada.id}]

    await change_tiers(stack, ada)
    handled = "SELECT FROM handled_events WHERE consumer = 'notifier_TierChanged'"
    await eventually(lambda: stack.sql("notifier", handled))
    log = await admin.get(DELIVERIES)
    assert [delivery["type"] for delivery in ok(log)["deliveries"]] == ["user.deleted"]
    assert "ada@" not in log.text


async def test_a_guests_sign_in_is_an_upgrade_or_a_merge(stack, endpoint):
    hook = await endpoint()
    first, second = await stack.sign_in_as_guest(), await stack.sign_in_as_guest()
    assert (await hook.data("user.created"))[0]["guest"] is True
    for guest in (first, second):
        await stack.sign_in("ada", guest_token=guest.token)
    assert await hook.data("user.upgraded") == [{"user_id": first.id}]
    assert await hook.data("user.merged") == [{"user_id": second.id, "merged_into": first.id}]
