import asyncio

from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from tests.entitlement.world import billing, credits_of, entitlements
from tests.stack import ok, refusal

OWN, ADMIN = "/api/v1/plan-requests", "/api/v1/admin/plan-requests"


async def ask(user, tier):
    return ok(await user.post(OWN, json={"tier": tier, "message": "<b>Ada</b>"}))["request"]["id"]


async def test_one_request_is_pending_and_its_approval_replaces_the_last(stack, user, admin):
    replies = await asyncio.gather(*(user.post(OWN, json={"tier": "Viral "}) for _ in range(5)))
    assert sorted(reply.status_code for reply in replies) == [200, 409, 409, 409, 409]
    [pending] = ok(await admin.get(f"{ADMIN}?status=Pending"))["requests"]

    for _ in range(2):
        ok(await admin.post(f"{ADMIN}/{pending['id']}/approve", json={"reason": "purchase"}))

    assert (await entitlements(stack, user.id)).priority == 3
    assert (await credits_of(user))["pages"] == 50_000
    refusal(await admin.post(f"{ADMIN}/{pending['id']}/reject"), 409, "PLAN_REQUEST_DECIDED")
    refusal(await user.post(OWN, json={"tier": "viral"}), 409, "ALREADY_ON_TIER")
    told = [notice.title for notice in await stack.events(NoticeIssued) if notice.title]
    assert told == ["Your request for viral was approved"]

    ok(await admin.post(f"{ADMIN}/{await ask(user, 'hobby')}/approve"))
    assert (await entitlements(stack, user.id)).tier == "hobby"
    acts = await stack.events(AdminActed)
    assert (acts[-1].user_id, acts[-1].before["status"]) == (user.id, "pending")
    assert "Ada" not in str(acts)


async def test_a_rejection_is_followed_by_a_days_wait(stack, user, admin):
    ok(await admin.post(f"{ADMIN}/{await ask(user, 'viral')}/reject", json={"note": "Not yet"}))
    stack.clock.advance(hours=23)
    early = await user.post(OWN, json={"tier": "hobby"})
    refusal(early, 429, "PLAN_REQUEST_TOO_SOON")
    assert early.headers["retry-after"] == "3600"
    stack.clock.advance(hours=1)
    await ask(user, "hobby")
    mine = [(r["status"], r["note"]) for r in ok(await user.get(OWN))["requests"]]
    assert mine == [("pending", ""), ("rejected", "Not yet")]
    assert (await billing(user))["tier"] == "free"


async def test_a_request_is_only_its_owners_to_see_and_withdraw(user, admin):
    for field, body in [("tier", {"tier": "gold"}), ("message", {"message": "x" * 2001})]:
        assert field in refusal(await user.post(OWN, json={"tier": "viral"} | body), 400)
    assert "status" in refusal(await admin.get(f"{ADMIN}?status=lost"), 400)
    request_id = await ask(user, "viral")
    assert ok(await admin.get(OWN))["requests"] == []
    refusal(await admin.delete(f"{OWN}/{request_id}"), 404)
    refusal(await user.post(f"{ADMIN}/{request_id}/approve"), 403)
    assert ok(await user.delete(f"{OWN}/{request_id}"))["request"]["status"] == "cancelled"
    refusal(await admin.post(f"{ADMIN}/{request_id}/approve"), 409, "PLAN_REQUEST_DECIDED")
    assert await ask(user, "hobby") != request_id
