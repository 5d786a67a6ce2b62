import asyncio
from datetime import timedelta
from uuid import UUID, uuid4

import pytest

from coinslot.api.auth.v1.events_pb2 import AdminActed
from tests.billing_ledger.client import Client
from tests.stack import refusal

ADMIN = "/api/v1/credits/admin"


@pytest.fixture
async def admin(stack):
    return await stack.sign_in_admin()


async def test_a_grant_happens_once_and_its_reason_goes_to_the_audit_log(stack, admin, client):
    await client.grant(1000)
    body = {"user_id": client.user_id, "unit": " Pages", "amount": 2.5, "reason": "Ada asked"}
    replies = await asyncio.gather(
        admin.post(f"{ADMIN}/grant", json=body, headers={"Idempotency-Key": "k"}),
        *(admin.post(f"{ADMIN}/grant", json=body | {"idempotency_key": "k"}) for _ in range(4)),
    )
    assert len({reply.json()["grant_id"] for reply in replies}) == 1
    assert await client.standing() == (3500, 0, 0)
    other = await admin.post(f"{ADMIN}/grant", json=body | {"idempotency_key": "k", "amount": 9})
    refusal(other, 409, "IDEMPOTENCY_KEY_REUSED")

    history = (await admin.get(f"{ADMIN}/users/{client.user_id}/history?limit=1")).json()
    assert [(e["amount"], e["reason"]) for e in history["entries"]] == [(2.5, "admin_grant")]
    [acted] = [act for act in await stack.events(AdminActed) if act.before.fields]
    assert (acted.user_id, acted.request["reason"]) == (client.user_id, "Ada asked")
    assert (acted.before["available"], acted.after["available"]) == (1, 3.5)

    ends = (stack.clock.now() + timedelta(seconds=5)).isoformat()
    await admin.post(f"{ADMIN}/grant", json=body | {"idempotency_key": "e", "expires_at": ends})
    assert await client.standing() == (6000, 0, 0)
    stack.clock.advance(5)
    assert await client.standing() == (3500, 0, 0)


async def test_a_charge_from_the_history_is_refunded_in_parts_and_no_further(admin, client):
    await client.grant(10_000)
    await client.debit(4000)
    history = (await admin.get(f"{ADMIN}/users/{client.user_id}/history")).json()
    body = {"user_id": client.user_id, "charge_id": history["entries"][0]["charge_id"]}

    async def refund(key, **more):
        fields = body | {"reason": "outage", "idempotency_key": key} | more
        return await admin.post(f"{ADMIN}/refund", json=fields)

    for _ in range(2):
        assert (await refund("a", amount=1)).json()["credit"]["available"] == 7
    assert "at most 3 " in refusal(await refund("b", amount=3.001), 409, "REFUND_TOO_LARGE")
    assert (await refund("c")).json()["refunded"] == 3
    refusal(await refund("d", user_id=admin.id), 404)
    assert await client.standing() == (10_000, 0, 0)


async def test_a_rebuild_repairs_a_damaged_balance(stack, admin, client):
    await client.grant(5000)
    damage = "UPDATE accounts SET available_milli = 1 WHERE user_id = $1"
    await stack.sql("billing-ledger", damage, UUID(client.user_id))
    assert (await admin.post(f"{ADMIN}/rebuild/{client.user_id}")).json()["corrected"] == 1
    found = (await admin.get(f"{ADMIN}/users/{client.user_id}")).json()["credits"]
    assert {c["unit"]: c["available"] for c in found if c["available"]} == {"pages": 5}


async def test_bad_input_names_its_field_and_only_an_administrator_may_call(stack, admin):
    user = await stack.sign_in()
    before = await Client(stack, user.id).standing()
    body = {"user_id": user.id, "unit": "pages", "amount": 1, "reason": "r", "idempotency_key": "k"}
    for field, value in [
        ("user_id", "ada"),
        ("unit", "gold"),
        ("amount", 0),
        ("amount", "NaN"),
        ("amount", 1e13),
        ("reason", " "),
        ("idempotency_key", ""),
        ("expires_at", "2001-01-01T00:00:00Z"),
    ]:
        assert field in refusal(await admin.post(f"{ADMIN}/grant", json=body | {field: value}), 400)
    refusal(await admin.post(f"{ADMIN}/grant", json=body | {"user_id": str(uuid4())}), 404)
    refusal(await admin.get(f"{ADMIN}/users/{uuid4()}"), 404)
    refusal(await user.post(f"{ADMIN}/grant", json=body), 403)
    refusal(await user.get(f"{ADMIN}/users/{user.id}"), 403)
    assert await Client(stack, user.id).standing() == before
