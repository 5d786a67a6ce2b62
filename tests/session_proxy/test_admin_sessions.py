"""Every user's sessions, for an administrator."""

from uuid import uuid4

import pytest

from tests.clock import eventually
from tests.session_proxy.phone import Phone, balance
from tests.stack import ok, refusal

SESSIONS = "/api/v1/admin/sessions"


@pytest.mark.settings(gpu_max_sessions=1)
async def test_an_administrator_sees_the_queue_and_closes_a_session(stack, phone):
    admin, began = await stack.sign_in_admin(), stack.clock.now()
    stack.clock.advance(4)
    await phone.keepalive()
    first, second = await Phone.queued(stack), await Phone.queued(stack)

    async def listed(**query):
        found = ok(await admin.get(SESSIONS, params=query))["sessions"]
        return [(one["session_id"], one["state"], one["queue_position"]) for one in found]

    playing = (phone.id, "active", 0)
    assert await listed() == [(second.id, "queued", 2), (first.id, "queued", 1), playing]
    assert await listed(user_id=phone.user.id) == [playing]
    assert await listed(until=stack.clock.now().isoformat()) == [playing]
    assert await listed(until=began.isoformat()) == []
    page = ok(await admin.get(SESSIONS, params={"limit": 2}))
    assert (page["queued"], page["running"], page["slots"]) == (2, 1, 1)
    assert await listed(cursor=page["next_cursor"]) == [playing]

    refusal(await admin.post(f"{SESSIONS}/{uuid4()}/close"), 404)
    for _ in range(2):
        closed = ok(await admin.post(f"{SESSIONS}/{phone.id}/close"))["session"]
        assert (closed["state"], closed["charged_seconds"]) == ("closed", 4)
    assert await balance(phone.user) == 596
    await first.reaches("active")
    assert await listed(open_only=True) == [(second.id, "queued", 1), (first.id, "active", 0)]

    async def changes():
        query = {"user_id": phone.user.id, "changes_only": True}
        entries = ok(await admin.get("/api/v1/admin/audit-log", params=query))["entries"]
        return len(entries) >= 2 and [entry["action"] for entry in entries]

    assert await eventually(changes) == ["SessionAdminService/CloseUserSession"] * 2
