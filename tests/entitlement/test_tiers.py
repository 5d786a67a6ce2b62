import asyncio
from datetime import datetime, timedelta
from uuid import uuid4

from dateutil.relativedelta import relativedelta

from coinslot import catalog
from coinslot.api.auth.v1.events_pb2 import AdminActed, UserDeleted
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.entitlement.world import (
    Subscription,
    billing,
    comes_to,
    credits_of,
    deliver,
    entitlements,
    give,
    hold,
    identify,
    is_in_step,
    spend,
    usage,
)
from tests.stack import ok, refusal

TRIAL = "/api/v1/users/me/trial"


async def test_billing_shows_the_tier_its_limits_and_each_units_use(stack, user):
    await spend(stack, user, "pages", 120)
    await spend(stack, user, "gpu_seconds", 100)
    await hold(stack, user, "pages", 30)

    shown = await billing(user)

    assert (shown["tier"], shown["paid"], shown["trial_available"]) == ("free", False, True)
    assert (shown["limits"]["max_projects"], shown["limits"]["storage_bytes"]) == (3, 2 * 10**9)
    assert "subscription" not in shown
    assert [(u["unit"], u["allowance"], u["used"], u["remaining"]) for u in shown["usage"]] == [
        ("gpu_seconds", 0, 100, 500),
        ("ai_minutes", 0, 0, 30),
        ("jobs", 100, 0, 100),
        ("tokens", 50_000, 0, 50_000),
        ("pages", 500, 120, 350),
    ]
    next_month = stack.clock.now() + relativedelta(months=1)
    assert datetime.fromisoformat(shown["usage"][-1]["resets_at"]) == next_month
    stack.clock.move_to(next_month)
    assert (await usage(user, "pages")).items() >= {"used": 0, "remaining": 500}.items()

    tiers = ok(await user.get("/api/v1/tiers"))["tiers"]
    assert [tier["name"] for tier in tiers] == ["free", "hobby", "creator", "viral", "enterprise"]
    assert {"unit": "jobs", "unlimited": True, "period": "month"} in tiers[-1]["allowances"]


async def test_a_subscription_starts_fresh_and_no_change_of_plan_gains_anything(stack, user):
    await spend(stack, user, "pages", 400)
    stack.clock.advance(days=3)
    subscription = await Subscription(stack, user).becomes(tier="hobby", product="hobby_monthly")
    assert (await credits_of(user))["pages"] == 2500
    await spend(stack, user, "pages", 2000)

    for change, tier, remaining in [
        ({"tier": "creator"}, "creator", 8000),
        ({"tier": "hobby"}, "hobby", 500),
        ({"standing": "STANDING_PAST_DUE"}, "free", 0),
        ({"standing": "STANDING_ACTIVE", "version": 1}, "free", 0),
        ({"tier": "creator", "version": 9}, "creator", 8000),
        ({"standing": "STANDING_ENDED"}, "free", 0),
    ]:
        await subscription.becomes(**change)
        assert (await credits_of(user)).get("pages", 0) == remaining
        shown = await billing(user)
        assert (shown["tier"], shown["usage"][-1]["used"]) == (tier, 2000)
        if change.get("standing") == "STANDING_PAST_DUE":
            assert shown["subscription"]["status"] == "past_due"
            assert shown["limits"]["max_projects"] == 3
    told = [n.data["tier"] for n in await stack.events(NoticeIssued) if n.type == "tier.changed"]
    assert told == ["hobby", "creator", "hobby", "free", "creator", "free"]


async def test_a_renewal_heard_after_the_month_has_turned_does_not_reset_again(stack, user):
    renewal = stack.clock.now() + relativedelta(months=1)
    subscription = await Subscription(stack, user).becomes(tier="hobby")
    await spend(stack, user, "pages", 2500)
    stack.clock.move_to(renewal + timedelta(minutes=5))
    await spend(stack, user, "pages", 1000)

    await subscription.becomes(renewed_at=renewal)
    assert (await credits_of(user))["pages"] == 1500

    stack.clock.advance(days=7)
    await subscription.becomes(renewed_at=stack.clock.now())
    assert (await credits_of(user))["pages"] == 2500


async def test_a_lesser_second_subscription_renews_nothing(stack, user):
    await Subscription(stack, user).becomes(tier="creator")
    await spend(stack, user, "pages", 1000)
    stack.clock.advance(days=1)
    await Subscription(stack, user, provider="apple").becomes(tier="hobby")
    assert (await credits_of(user))["pages"] == 9000
    assert (await billing(user))["subscription"]["provider"] == "stripe"


async def test_the_trial_starts_once_in_a_race_and_lapses_by_time_alone(stack, user):
    twin = await stack.sign_in()
    for account in (user, twin):
        await identify(stack, account.id, person_keys=["one person"])

    replies = await asyncio.gather(*(account.post(TRIAL) for account in [user, twin] * 4))

    [won] = [place for place, reply in enumerate(replies) if reply.is_success]
    assert {reply.json().get("code") for reply in replies} == {None, "TRIAL_USED"}
    winner = [user, twin][won % 2]
    assert (await credits_of(winner))["tokens"] == 1_000_000
    stack.clock.advance(days=7)
    assert (await entitlements(stack, winner.id)).tier == "free"
    await comes_to(winner, "tokens", 50_000)
    refusal(await winner.post(TRIAL), 409, "TRIAL_USED")

    for account in (user, twin):
        await deliver(stack, "auth", UserDeleted(user_id=account.id))
    again = await stack.sign_in()
    await identify(stack, again.id, person_keys=["one person"])
    assert (await billing(again))["trial_available"] is False
    refusal(await again.post(TRIAL), 409, "TRIAL_USED")


async def test_a_trial_is_not_wasted_on_a_higher_tier_nor_added_to_a_stores(stack, user, admin):
    grant_id = await give(admin, user, "viral")
    refusal(await user.post(TRIAL), 409, "ALREADY_ON_TIER")
    ok(await admin.delete(f"/api/v1/admin/users/{user.id}/tiers/{grant_id}"))
    assert (await billing(user))["trial_available"] is True

    await Subscription(stack, user).becomes(tier="hobby", standing="STANDING_TRIALING")
    assert (await billing(user))["reasons"] == ["trial"]
    refusal(await user.post(TRIAL), 409, "TRIAL_USED")


async def test_an_administrators_grant_is_checked_repeatable_and_audited(stack, user, admin):
    path = f"/api/v1/admin/users/{user.id}/tiers"
    for field, value in [
        ("tier", "gold"),
        ("reason", "beta"),
        ("expires_at", "2001-01-01T00:00:00Z"),
    ]:
        assert field in refusal(await admin.post(path, json={"tier": "viral", field: value}), 400)
    refusal(await admin.post(f"/api/v1/admin/users/{uuid4()}/tiers", json={"tier": "viral"}), 404)
    refusal(await admin.get(f"/api/v1/admin/users/{uuid4()}/billing"), 404)
    refusal(await user.post(path, json={"tier": "viral"}), 403)

    [grant_id] = {await give(admin, user, " Viral", reason="Enterprise contract") for _ in range(2)}
    has = await entitlements(stack, user.id)
    assert (has.tier, has.reasons, has.priority) == ("viral", ["enterprise_contract"], 3)
    refusal(await admin.delete(f"/api/v1/admin/users/{admin.id}/tiers/{grant_id}"), 404)
    ok(await admin.delete(f"{path}/{grant_id}"))
    [act] = [
        a for a in await stack.events(AdminActed) if "Revoke" in a.action and a.outcome == "OK"
    ]
    assert (act.user_id, act.before["tier"]) == (user.id, "viral")

    bought = await Subscription(stack, user, subscription=False).becomes(tier="hobby")
    refusal(await admin.delete(f"{path}/{bought.id}"), 409, "PAID_AT_STORE")
    assert (await billing(user))["reasons"] == ["purchase"]


async def test_a_change_made_while_the_ledger_is_down_reaches_it_after_a_restart(
    stack, user, admin
):
    await stack.stop("billing-ledger")
    await give(admin, user, "creator")
    assert (await entitlements(stack, user.id)).tier == "creator"
    await stack.stop("entitlement")
    await stack.start("billing-ledger")
    await stack.start("entitlement")
    await eventually(lambda: is_in_step(stack, user.id))
    assert await Client(stack, user.id, "tokens").standing() == (10**9, 0, 0)


async def test_racing_changes_on_two_replicas_leave_the_ledger_with_the_last(stack, user, admin):
    admins = [admin, admin.via(await stack.twin())]
    await spend(stack, user, "pages", 300)

    async def there_and_back(admin, tier):
        for _ in range(3):
            grant_id = await give(admin, user, tier)
            ok(await admin.delete(f"/api/v1/admin/users/{user.id}/tiers/{grant_id}"))

    tiers = ["hobby", "creator", "viral", "enterprise"]
    await asyncio.gather(*map(there_and_back, admins * 2, tiers))

    await eventually(lambda: is_in_step(stack, user.id))
    assert (await credits_of(user))["pages"] == 200


async def test_a_changed_catalog_reaches_users_who_do_nothing(stack, user, tmp_path):
    await spend(stack, user, "pages", 100)
    changed = tmp_path / "catalog.toml"
    changed.write_text(
        catalog.DEFAULT.read_text().replace("tokens = 50_000, pages = 500", "pages = 800")
    )
    await stack.stop("entitlement")
    await stack.start("entitlement", catalog=changed)
    await comes_to(user, "pages", 700)
    assert "tokens" not in await credits_of(user)
