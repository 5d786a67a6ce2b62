import asyncio
from datetime import timedelta

import grpc
import pytest

from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.auth.api_keys import api_keys
from tests.auth.people import ME, seconds_of, shut_out
from tests.clock import eventually
from tests.stack import refusal

KEYS = "/api/v1/api-keys"
CREDENTIALS = "/api/v1/admin/credentials"


async def create(user, path=KEYS, **fields):
    return (await user.post(path, json={"name": "script"} | fields)).raise_for_status().json()


async def script_with(stack, made):
    return await stack.sign_in_at("/auth/token", api_key=f" {made['api_key']}\n")


async def test_a_key_is_shown_once_acts_as_its_user_and_is_revoked_alone(stack, people):
    ada, bo = await stack.sign_in(), await stack.sign_in()
    kept, made = await create(ada, name="kept"), await create(ada)
    script, other = await script_with(stack, made), await script_with(stack, kept)
    assert (script.id, await seconds_of(script)) == (ada.id, 600)
    listed = await ada.get(KEYS)
    assert [key["name"] for key in listed.json()["api_keys"]] == ["script", "kept"]
    assert listed.json()["api_keys"][0]["last_used_at"]
    stored = await stack.sql("auth", "SELECT api_keys::text FROM api_keys")
    assert made["api_key"][10:] not in listed.text + "".join(row[0] for row in stored)

    path = f"{KEYS}/{made['key']['id']}"
    assert (await bo.get(KEYS)).json()["api_keys"] == []
    refusal(await bo.delete(path), 404)
    assert (await ada.delete(path)).status_code == 200
    refusal(await ada.delete(path), 404)
    refusal(await people.post("token", api_key=made["api_key"]), 401, "API_KEY_INVALID")
    refusal(await people.post("refresh", refresh_token=script.refresh_token), 401)
    await shut_out(stack, script)
    assert [await seconds_of(ada), await seconds_of(other)] == [600, 600]


async def test_a_key_can_not_manage_keys_or_the_account_even_after_a_refresh(stack):
    made = await create(await stack.sign_in())
    script = await script_with(stack, made)
    for holder in (
        await stack.sign_in_at("/auth/refresh", refresh_token=script.refresh_token),
        await stack.sign_in_admin(),
    ):
        refusal(await holder.post(KEYS, json={"name": "child"}), 403, "OWNER_NEEDED")
        refusal(await holder.get(KEYS), 403, "OWNER_NEEDED")
        refusal(await holder.delete(f"{KEYS}/{made['key']['id']}"), 403, "OWNER_NEEDED")
        refusal(await holder.delete(ME), 403, "OWNER_NEEDED")
        refusal(await holder.post("/auth/logout-everywhere"), 403, "OWNER_NEEDED")
    refusal(await script.get("/api/v1/admin/users"), 403)


async def test_no_token_outlives_its_key(stack, people):
    ada, end = await stack.sign_in(), stack.clock.now() + timedelta(minutes=5)
    made = await create(ada, expires_at=end.isoformat())
    tokens = (await people.post("token", api_key=made["api_key"])).json()
    assert tokens["expires_in"] == 300
    stack.clock.move_to(end)
    refusal(await people.post("token", api_key=made["api_key"]), 401, "API_KEY_INVALID")
    refusal(await people.post("refresh", refresh_token=tokens["refresh_token"]), 401)
    for field, value in [("expires_at", end.isoformat()), ("name", " "), ("name", "n" * 101)]:
        assert field in refusal(await ada.post(KEYS, json={"name": "x", field: value}), 400)


async def test_the_cap_holds_in_a_race_and_an_ended_sign_in_makes_no_key(stack, monkeypatch):
    monkeypatch.setattr(api_keys, "MAX_KEYS", 3)
    ada = await stack.sign_in()
    replies = await asyncio.gather(*(ada.post(KEYS, json={"name": "x"}) for _ in range(6)))
    assert sorted(reply.status_code for reply in replies) == [200] * 3 + [409] * 3
    await ada.post("/auth/logout")
    refusal(await ada.post(KEYS, json={"name": "x"}), 401, "TOKEN_REVOKED")


async def test_a_credential_calls_the_rpcs_that_it_names_until_it_is_revoked(stack):
    admin, ada = await stack.sign_in_admin(), await stack.sign_in()
    for rpcs in ([], ["PolicyService/GetPolicy"], ["UserAdminService/SuspendUser"], ["*"]):
        assert "rpcs" in refusal(
            await admin.post(CREDENTIALS, json={"name": "x", "rpcs": rpcs}), 400
        )
    made = await create(admin, CREDENTIALS, rpcs=[" ledgerservice/grantcredit"])
    [listed] = (await admin.get(CREDENTIALS)).json()["credentials"]
    assert listed["rpcs"] == ["LedgerService/GrantCredit"]
    service = await script_with(stack, made)
    for path in ("/credits/balance", CREDENTIALS):
        refusal(await service.get(path), 403)
    refusal(await ada.delete(f"{KEYS}/{listed['id']}"), 404)

    metadata = [("authorization", f"Bearer {service.token}")]
    grant = ledger_pb2.GrantCreditRequest(
        user_id=ada.id,
        unit="gpu_seconds",
        amount_milli=5000,
        kind=ledger_pb2.GRANT_KIND_PERMANENT,
        reason="prize",
        idempotency_key="prize",
    )
    async with grpc.aio.insecure_channel(stack.gateway.addresses["billing-ledger"]) as channel:
        ledger = LedgerServiceStub(channel)
        await ledger.GrantCredit(grant, metadata=metadata)
        assert await seconds_of(ada) == 605
        with pytest.raises(grpc.aio.AioRpcError, match="PERMISSION_DENIED"):
            await ledger.PlaceHold(ledger_pb2.PlaceHoldRequest(), metadata=metadata)

        async def refused():
            return await ledger.GrantCredit(grant, metadata=metadata).code() != grpc.StatusCode.OK

        assert (await admin.delete(f"{CREDENTIALS}/{listed['id']}")).status_code == 200
        stack.clock.advance(2)
        await eventually(refused)
    assert made["api_key"] not in str(
        [tuple(r) for r in await stack.sql("auth", "TABLE audit_log")]
    )
