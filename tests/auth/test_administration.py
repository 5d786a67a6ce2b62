import re
from uuid import uuid4

import asyncpg
import pytest

from coinslot.chassis import contract
from tests.auth.people import PASSWORD, shut_out
from tests.clock import eventually
from tests.stack import ADMIN_PASSWORD, refusal

ADMIN = "/api/v1/admin"
LOGIN = f"{ADMIN}/login"
LIMITS = f"{ADMIN}/rate-limits"


async def logged(admin, count, /, **query):
    async def entries():
        found = (await admin.get(f"{ADMIN}/audit-log", params=query)).json()["entries"]
        return len(found) >= count and found

    found = await eventually(entries)
    assert len(found) == count
    return found


@pytest.mark.long
async def test_administrators_and_users_can_not_use_each_others_door(stack, people):
    admin = await stack.sign_in_admin()
    assert admin.refresh_token == ""
    refusal(await people.post("login", email=admin.name, password=ADMIN_PASSWORD), 401)
    namesake = await people.verified(admin.name)
    answers = {
        refusal(await stack.http.post(LOGIN, json={"email": email, "password": PASSWORD}), 401)
        for email in (admin.name, "nobody@example.com")
    }
    assert len(answers) == 1
    for rpc in contract.rpcs().values():
        if rpc.served_by == "auth" and rpc.access.admin:
            path = re.sub(r"\{\w+\}", namesake.id, rpc.route.template)
            refusal(await namesake.request(rpc.route.verb, path), 403, "FORBIDDEN")


async def test_a_session_is_short_and_a_password_is_fresh_for_less(stack):
    admin, ada = await stack.sign_in_admin(), await stack.sign_in()
    first = {"authorization": f"Bearer {admin.token}"}
    stack.clock.advance(minutes=5)
    suspend = f"{ADMIN}/users/{ada.id}/suspend"
    refusal(await admin.post(suspend, json={"reason": "x"}), 403, "FRESH_PASSWORD_NEEDED")
    await admin.sign_in()
    assert (await admin.post(suspend, json={"reason": "x"})).status_code == 200
    stack.clock.advance(minutes=25)
    refusal(await stack.http.get(f"{ADMIN}/users", headers=first), 401, "TOKEN_EXPIRED")


@pytest.mark.settings(trusted_proxy_hops=1, admin_networks="127.0.0.1")
async def test_a_login_keeps_to_the_allow_list_and_is_throttled_and_recorded(stack):
    admin = await stack.sign_in_admin()
    right = {"email": f" {admin.name.upper()}", "password": ADMIN_PASSWORD}
    outside = await stack.http.post(LOGIN, json=right, headers={"x-forwarded-for": "192.0.2.1"})
    refusal(outside, 403, "ADDRESS_NOT_ALLOWED")
    assert (await stack.http.post(LOGIN, json=right)).status_code == 200
    for _ in range(10):
        refusal(await stack.http.post(LOGIN, json=right | {"password": "guess"}), 401)
    refusal(await stack.http.post(LOGIN, json=right), 429, "TOO_MANY_ATTEMPTS")
    logins = await logged(admin, 12, action="login", admin=admin.name)
    assert [entry["outcome"] for entry in logins] == ["WRONG_PASSWORD"] * 10 + ["OK"] * 2
    [created] = await logged(admin, 1, action="admin create")
    assert created["after"] == {"id": admin.id}


async def test_a_removed_administrator_is_out_but_named_and_the_last_one_stays(stack):
    stays, leaves = await stack.sign_in_admin(), await stack.sign_in_admin()
    assert (await stays.delete(f"{ADMIN}/administrators/{leaves.id}")).status_code == 200
    await shut_out(stack, leaves, f"{ADMIN}/signing-keys")
    login = {"email": leaves.name, "password": ADMIN_PASSWORD}
    refusal(await stack.http.post(LOGIN, json=login), 401)
    [entry] = await logged(stays, 1, admin=leaves.id, action="login", outcome="ok")
    assert entry["admin_email"] == leaves.name
    refusal(await stays.delete(f"{ADMIN}/administrators/{uuid4()}"), 404)
    refusal(await stays.delete(f"{ADMIN}/administrators/{stays.id}"), 409)


async def test_the_log_says_who_did_what_when_and_from_where_in_any_service(stack, people):
    admin, ada = await stack.sign_in_admin(), await people.sign_up("ada@example.com")
    await admin.get(f"{ADMIN}/services/billing-ledger/dead-letters")
    await admin.get(f"{ADMIN}/users", params={"query": "ada@"})
    stack.clock.advance(60)
    now = stack.clock.now()
    await admin.post(f"{ADMIN}/users/{ada.id}/suspend", json={"reason": "100% Betrüger"})

    [entry] = await logged(admin, 1, user_id=ada.id.upper(), action="suspend")
    assert entry["action"] == "UserAdminService/SuspendUser"
    assert (entry["admin_id"], entry["admin_email"]) == (admin.id, admin.name)
    assert (entry["occurred_at"], entry["address"]) == (f"{now:%FT%T}Z", "127.0.0.1")
    assert (entry["before"]["state"], entry["after"]["state"]) == ("active", "suspended")
    assert await logged(admin, 1, text="0% betrüger") == [entry]
    assert await logged(admin, 1, action="UserAdmin", since=now.isoformat()) == [entry]
    [search] = await logged(admin, 1, action="UserAdmin", until=now.isoformat())
    assert [user["user_id"] for user in search["after"]["users"]] == [ada.id]
    assert "ada@" not in str([search, entry])
    [elsewhere] = await logged(admin, 1, action="DeadLetter")
    assert elsewhere["request"] == {"service": "billing-ledger"}

    query = {"action": "UserAdmin", "limit": 1}
    page = (await admin.get(f"{ADMIN}/audit-log", params=query)).json()
    [older] = await logged(admin, 1, cursor=page["next_cursor"], **query)
    assert {older["action"], page["entries"][0]["action"]} == {entry["action"], search["action"]}
    for change in (
        "UPDATE audit_log SET outcome = ''",
        "DELETE FROM audit_log",
        "TRUNCATE audit_log",
    ):
        with pytest.raises(asyncpg.RestrictViolationError, match="append-only"):
            await stack.sql("auth", change)


async def test_a_limit_that_is_set_reaches_another_service_and_can_be_cleared(stack):
    async def balance_is(status):
        async def answered():
            return (await ada.get("/credits/balance")).status_code == status

        stack.clock.advance(2)
        await eventually(answered)

    admin, ada = await stack.sign_in_admin(), await stack.sign_in()
    limit = {"route": " get  /Credits/balance", "tier": "FREE"}
    for per_minute in (9, 2):
        await admin.put(LIMITS, json=limit | {"per_minute": per_minute})
    listed = (await admin.get(LIMITS)).json()
    assert listed["rate_limits"] == [
        {"route": "GET /credits/balance", "tier": "free", "per_minute": 2}
    ]
    assert {"route": "POST /auth/signup", "tier": "", "per_minute": 60} in listed["defaults"]
    await balance_is(429)
    assert (await admin.delete(LIMITS, params=limit)).status_code == 200
    await balance_is(200)
    refusal(await admin.delete(LIMITS, params=limit), 404)
    changes = await logged(admin, 2, action="SetRateLimit")
    assert {(c["before"].get("per_minute"), c["after"]["per_minute"]) for c in changes} == {
        (None, 9),
        (9, 2),
    }

    for field, bad, status in [
        ("route", {"route": "/credits/balance"}, 400),
        ("tier", {"tier": "platinum-x"}, 400),
        ("per_minute", {"per_minute": 0}, 400),
        ("tier", {"route": "POST /auth/login", "tier": "free"}, 422),
    ]:
        assert field in refusal(await admin.put(LIMITS, json={"per_minute": 1} | bad), status)


async def test_sign_up_login_and_reset_are_limited_by_address_whatever_a_header_says(stack, people):
    for route in ("signup", "login", "forgot-password", "reset-password"):
        limit = next(
            r.per_minute for r in contract.rpcs().values() if f"{r.route}" == f"POST /auth/{route}"
        )
        for number in range(limit):
            refusal(await people.post(route, {"x-forwarded-for": f"192.0.2.{number}"}), 400)
        refused = await people.post(route, {"x-forwarded-for": "198.51.100.1"})
        refusal(refused, 429, "RATE_LIMITED")
        assert 0 < int(refused.headers["retry-after"]) <= 60
