from datetime import timedelta
from types import SimpleNamespace
from uuid import uuid4

import pytest

from coinslot.auth.api_keys.scopes import SCOPES, grantable_rpcs
from coinslot.chassis.errors import NotFound
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.entitlement.world import billing, give
from tests.server_api.team import CREDENTIALS, TeamServer
from tests.stack import ok, refusal

PAGE = {"unit": "pages", "amount": 1}


async def test_a_server_learns_whose_token_it_has_until_that_token_ends(stack, server, user, admin):
    for spelling in (user.token, f" Bearer {user.token}\n"):
        assert ok(await server.verify(spelling))["user_id"] == user.id
    leaver, suspended = await stack.sign_in(), await stack.sign_in()
    ok(await leaver.post("/auth/logout", json={}))
    ok(await admin.post(f"/api/v1/admin/users/{suspended.id}/suspend", json={"reason": "fraud"}))

    for token in (leaver.token, server.token, user.token[:-9], "words", "é.é.é", " "):
        refusal(await server.verify(token), 401, "USER_TOKEN_INVALID")
    refusal(await server.verify(suspended.token), 403, "ACCOUNT_SUSPENDED")
    assert "token" in refusal(await server.verify(""), 400)

    old_token = user.token
    stack.clock.advance(days=1)
    later = await TeamServer.issued_by(await stack.sign_in_admin(), stack.http, scopes=["usage"])
    refusal(await later.verify(old_token), 401, "USER_TOKEN_EXPIRED")


async def test_a_server_sees_the_tier_features_and_credit_that_the_user_sees(server, user, admin):
    await give(admin, user, "hobby")

    assert ok(await server.read(user)) == {
        "user_id": user.id,
        "state": "active",
        "guest": False,
        "tier": "hobby",
        "features": (await billing(user))["features"],
        "credits": ok(await user.get("/api/v1/credits"))["credits"],
    }
    assert await server.pages(user) == (2500, 0, 0)


async def test_charges_refunds_and_grants_move_credit_once_for_each_key(stack, server, user):
    async def twice(path, key, **fields):
        first = ok(await server.post(user, path, key, **fields))
        assert ok(await server.post(user, path, key, **fields)) == first
        changed = await server.post(user, path, key, **fields | {"amount": 1})
        refusal(changed, 409, "IDEMPOTENCY_KEY_REUSED")
        return first

    charge = await twice("charges", "a", unit=" Pages", amount=40, reason="scan", reference="o-1")
    refund = f"charges/{charge['charge_id']}/refund"
    assert charge["credit"]["available"] == 460
    assert (await twice(refund, "b", amount=2.5))["refunded"] == 2.5
    refusal(await server.post(user, refund, amount=38), 409, "REFUND_TOO_LARGE")
    assert ok(await server.post(user, refund))["refunded"] == 37.5
    # The key of the user's welcome credit is not the team's to collide with.
    assert (await twice("grants", "welcome:gpu_seconds", unit="pages", amount=7))["grant_id"]
    assert await server.pages(user) == (507, 0, 0)
    history = ok(await user.get("/api/v1/credits/history"))["entries"]
    assert [(e["reason"], e["reference"]) for e in history if e["amount"] == -40] == [
        ("scan", "o-1")
    ]

    refusal(await server.post(user, "charges", unit="pages", amount=508), 402)
    assert "Idempotency-Key" in refusal(await server.post(user, "charges", "k" * 256, **PAGE), 400)
    for _ in range(2):
        ok(await server.post(user, "charges", **PAGE))
    soon = stack.clock.now() + timedelta(seconds=30)
    ok(await server.post(user, "grants", unit="pages", amount=9, expires_at=soon.isoformat()))
    assert await server.pages(user) == (514, 0, 0)
    stack.clock.advance(30)
    assert await server.pages(user) == (505, 0, 0)


async def test_an_amount_is_taken_exactly_or_refused_by_name(server, user):
    async def send(path, amount):
        body = f'{{"unit": "tokens", "amount": {amount}}}'
        return await server.request("POST", f"/users/{user.id}/{path}", content=body)

    taken = {"0.1": 0.1, "4.0": 4, '"4"': 4, "1e3": 1000, "1.005": 1.005, repr(0.1 + 0.2): 0.3}
    for written, meant in taken.items():
        hold_id = ok(await send("holds", written))["hold_id"]
        assert ok(await server.post(user, f"holds/{hold_id}/capture"))["amount"] == meant, written
    hold_id = ok(await send("holds", 5))["hold_id"]
    ending = (f"holds/{hold_id}/capture", f"charges/{hold_id}/refund")
    for written in ("0.0001", "1.0005", "-1", '"NaN"', '"Infinity"', "1e13", '"four"', "true"):
        for path in ("holds", "charges", "grants", *ending):
            assert "amount" in refusal(await send(path, written), 400), (path, written)
    for written in ("0", "null", "NaN"):
        refusal(await send("charges", written), 400)
    assert "unit" in refusal(await server.post(user, "holds", unit="gold", amount=1), 400)

    [tokens] = [c for c in ok(await server.read(user))["credits"] if c["unit"] == "tokens"]
    assert (tokens["available"], tokens["held"]) == (48_985.595, 5)


async def test_an_unenforced_charge_makes_no_debt(server, user, admin):
    flag = {"name": "billing_enforcement", "enabled": False}
    ok(await admin.post("/api/v1/admin/flags", json=flag))

    ok(await server.post(user, "charges", unit="pages", amount=700))

    assert await server.pages(user) == (0, 0, 0)
    assert ok(await user.get("/api/v1/credits/history"))["entries"][0]["waived"] == 200


async def test_unknown_and_deleted_users_and_other_users_ids_are_not_found(
    stack, server, user, admin
):
    hold_id = ok(await server.hold(user, 5))["hold_id"]
    charge_id = ok(await server.post(user, "charges", **PAGE))["charge_id"]
    other = await stack.sign_in()
    for path in (f"holds/{hold_id}/capture", f"holds/{hold_id}/release"):
        refusal(await server.post(other, path), 404)
    refusal(await server.post(other, f"charges/{charge_id}/refund"), 404)
    refusal(await server.post(user, f"holds/{charge_id}/capture"), 404)
    assert await server.pages(user) == (494, 5, 0)

    ok(await other.delete("/api/v1/users/me"))
    await eventually(lambda: stack.sql("billing-ledger", "SELECT FROM deleted_users"))
    await eventually(lambda: stack.sql("entitlement", "SELECT FROM members WHERE deleted"))
    for nobody in (other, SimpleNamespace(id=uuid4())):
        refusal(await server.read(nobody), 404)
        for path in ("holds", "charges", "grants"):
            refusal(await server.post(nobody, path, **PAGE), 404)
    grant = PAGE | {"user_id": other.id, "reason": "sorry", "idempotency_key": "k"}
    refusal(await admin.post("/api/v1/credits/admin/grant", json=grant), 404)
    ledger = Client(stack, other.id)
    for call in (ledger.grant, ledger.debit, ledger.hold):
        with pytest.raises(NotFound, match="deleted"):
            await call(1)


async def test_a_credential_does_only_what_its_scopes_and_rpcs_say(stack, user, admin):
    async def allowed(caller):
        some_id = uuid4()
        replies = {
            "verify": await caller.verify(user.token),
            "read": await caller.read(user),
            "hold": await caller.hold(user, 1),
            "capture": await caller.post(user, f"holds/{some_id}/capture"),
            "release": await caller.post(user, f"holds/{some_id}/release"),
            "charge": await caller.post(user, "charges", **PAGE),
            "refund": await caller.post(user, f"charges/{some_id}/refund"),
            "grant": await caller.post(user, "grants", **PAGE),
        }
        assert {reply.status_code for reply in replies.values()} <= {200, 403, 404}
        return {name for name, reply in replies.items() if reply.status_code != 403}

    async def issued(**granted):
        return await allowed(await TeamServer.issued_by(admin, stack.http, **granted))

    usage = {"verify", "read", "hold", "capture", "release", "charge", "refund"}
    assert await issued(scopes=[" Usage"]) == usage
    assert await issued(scopes=["grants"]) == {"grant"}
    assert await issued(scopes=["grants"], rpcs=["ServerService/GetUser"]) == {"grant", "read"}
    assert await issued(rpcs=["UsageService/HoldUsage"]) == set()
    for token in (user.token, admin.token):
        assert await allowed(TeamServer(stack.http, token)) == set()
    listed = ok(await admin.get(CREDENTIALS))["credentials"]
    assert [each["scopes"] for each in listed] == [[], ["grants"], ["grants"], ["usage"]]
    for scopes in ([], ["everything"]):
        asked = await admin.post(CREDENTIALS, json={"name": "x", "scopes": scopes})
        assert "usage, grants" in refusal(asked, 400)


def test_a_scope_names_only_rpcs_that_can_be_granted():
    assert set().union(*SCOPES.values()) <= set(grantable_rpcs())
