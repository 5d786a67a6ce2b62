import asyncio

import jwt
import pytest

from coinslot.api.auth.v1.policy_pb2 import GetPolicyRequest
from coinslot.api.auth.v1.policy_pb2_grpc import PolicyServiceStub
from coinslot.auth.sign_ins import sign_ins
from tests.auth.people import seconds_of, shut_out
from tests.clock import eventually
from tests.stack import refusal

REFUSED = "REFRESH_TOKEN_INVALID"


async def refresh(replica, token):
    return await replica.http.post("/auth/refresh", json={"refresh_token": token})


async def renewed(stack, user):
    return await stack.sign_in_at("/auth/refresh", refresh_token=user.refresh_token)


def sign_in_id(user):
    return jwt.decode(user.token, options={"verify_signature": False})["sid"]


async def test_a_refresh_token_used_again_ends_its_family_and_no_other(stack):
    first, tablet = await stack.sign_in("ada"), await stack.sign_in("ada")
    second = await renewed(stack, first)
    assert second.refresh_token != first.refresh_token
    stack.clock.advance(10)
    assert (await renewed(stack, first)).refresh_token == second.refresh_token
    stack.clock.advance(1)
    refusal(await refresh(stack, first.refresh_token), 401, REFUSED)
    refusal(await refresh(stack, second.refresh_token), 401, REFUSED)
    await shut_out(stack, first)
    await shut_out(stack, second)
    assert await seconds_of(await renewed(stack, tablet)) == 600


async def test_refreshes_that_race_on_two_replicas_get_one_successor(stack):
    twin, user = await stack.twin(), await stack.sign_in()
    race = [refresh(replica, user.refresh_token) for replica in [stack, twin] * 4]
    [successor] = {reply.json()["refresh_token"] for reply in await asyncio.gather(*race)}
    latest = (await refresh(twin, successor)).json()["refresh_token"]
    # Once its successor has been used, it is no retry however soon it comes.
    refusal(await refresh(stack, user.refresh_token), 401, REFUSED)
    refusal(await refresh(stack, latest), 401, REFUSED)


@pytest.mark.settings(access_token_seconds=600)
async def test_a_sign_in_lasts_while_it_is_used_and_is_then_forgotten(stack):
    user = await stack.sign_in()
    token = user.refresh_token
    for forged in (token[:-1], token[::-1], f"{token}A", "🎸", "="):
        refusal(await refresh(stack, forged), 401, REFUSED)
    for _ in range(2):
        stack.clock.advance(days=89)
        reply = (await refresh(stack, f" {token}\n")).json()
        assert reply["expires_in"] == 600
        token = reply["refresh_token"]
    stack.clock.advance(days=90)
    refusal(await refresh(stack, token), 401, REFUSED)

    async def swept():
        stack.clock.advance(minutes=15)
        return not await stack.sql("auth", "SELECT FROM sign_ins")

    await eventually(swept)


async def test_a_logout_by_either_token_bites_in_every_service_and_on_a_new_replica(stack, people):
    phone, tablet, laptop, watch = [await stack.sign_in("ada") for _ in range(4)]
    for _ in range(2):
        assert (await phone.post("/auth/logout")).status_code == 200
    assert (await people.post("logout", refresh_token=tablet.refresh_token)).status_code == 200
    refusal(await people.post("logout"), 401)
    refusal(await people.post("logout", {"authorization": f"Bearer {laptop.token[:-9]}"}), 401)
    for path in ("/credits/balance", "/jam/status", "/api/v1/users/me"):
        await shut_out(stack, phone, path)
    refusal(await tablet.via(await stack.twin()).get("/credits/balance"), 401, "TOKEN_REVOKED")
    refusal(await refresh(stack, phone.refresh_token), 401, REFUSED)

    bystander = await stack.sign_in("bo")
    assert (await laptop.post("/auth/logout-everywhere")).status_code == 200
    await shut_out(stack, watch)
    assert await seconds_of(bystander) == 600


async def test_one_sign_in_too_many_ends_the_longest_unused(stack, monkeypatch):
    monkeypatch.setattr(sign_ins, "MAX_SIGN_INS", 2)
    busy, idle = await stack.sign_in("ada"), await stack.sign_in("ada")
    stack.clock.advance(60)
    busy = await renewed(stack, busy)
    await stack.sign_in("ada")
    await shut_out(stack, idle)
    assert await seconds_of(busy) == 600


async def test_the_policy_misses_no_revocation_that_commits_late_and_then_moves_on(stack):
    async def poll(cursor):
        reply = await policy.GetPolicy(GetPolicyRequest(cursor=cursor))
        return {revocation.sign_in_id for revocation in reply.revocations}, reply.cursor

    policy = stack.stub(PolicyServiceStub, "billing-ledger")
    slow, quick = await stack.sign_in(), await stack.sign_in()
    async with stack.hosts["auth"].database.transaction() as tx:
        await sign_ins.end(tx, id=sign_in_id(slow))
        await quick.post("/auth/logout")
        seen, cursor = await poll("")
        assert seen == {sign_in_id(quick)}
    assert sign_in_id(slow) in (await poll(cursor))[0]

    async def quiet():
        return not (await poll((await poll(""))[1]))[0]

    await eventually(quiet)
    assert len((await poll("9" * 18))[0]) == 2
    stack.clock.advance(hours=1)
    assert (await poll(""))[0] == set()


# The level gets this test gateways of its own: the shared ones must keep the first key.
@pytest.mark.settings(log_level="error")
@pytest.mark.long
async def test_a_signing_key_is_published_before_it_signs_and_until_its_tokens_expire(stack):
    async def published():
        return [
            key["kid"] for key in (await stack.http.get("/.well-known/jwks.json")).json()["keys"]
        ]

    def key_of(user):
        return jwt.get_unverified_header(user.token)["kid"]

    admin = await stack.sign_in_admin()
    for _ in range(2):
        keys = (await admin.post("/api/v1/admin/signing-keys/rotate")).json()["signing_keys"]
        assert [key["state"] for key in keys] == ["signing", "pending"]
    old, new = await published()
    # Its gateway fetches the keys now, as any gateway does within a minute.
    twin = await stack.twin()
    stack.clock.advance(299)
    before = await twin.sign_in()
    stack.clock.advance(1)
    after = await renewed(twin, before)
    assert (key_of(before), key_of(after)) == (old, new)
    stack.clock.advance(3500)
    assert [await seconds_of(before), await seconds_of(after)] == [600, 600]
    stack.clock.advance(160)
    assert await published() == [new]
