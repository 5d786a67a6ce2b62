import hashlib
import json
from datetime import timedelta
from uuid import uuid4

import pytest
from pydantic import SecretStr

from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.chassis.security.sealing import Sealer
from tests.auth.people import People
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.entitlement.world import Subscription, billing, credits_of, entitlements, identify, spend
from tests.stack import ok, refusal

BETA = "/api/v1/admin/beta"


async def invite(stack, admin, email):
    """The digest of the invitation that is mailed."""
    assert ok(await admin.post(f"{BETA}/invite", json={"email": email}))["status"] == "invited"
    mail = [m for m in await stack.events(MailRequested) if m.template == "beta_invite"][-1]
    assert (mail.to, dict(mail.values)) == (email.strip(), {"hours": 24})
    sealed = Sealer(SecretStr(stack.settings["secret_key"])).open(mail.sealed_values)
    return hashlib.sha256(json.loads(sealed)["invite"].encode()).hexdigest()


async def is_tester(stack, user_id):
    return "beta" in (await entitlements(stack, user_id)).reasons


async def test_beta_minutes_stack_drain_first_and_are_not_refilled_by_a_new_grant(
    stack, user, admin
):
    await Subscription(stack, user).becomes(tier="hobby")
    body = {"user_id": user.id}
    granted = [ok(await admin.post(f"{BETA}/grant", json=body))["granted"] for _ in range(2)]
    assert granted == [True, False]
    shown = await billing(user)
    assert (shown["tier"], shown["paid"], shown["watermark_free"]) == ("creator", True, True)
    assert (await credits_of(user))["ai_minutes"] == 240 + 300 + 30

    await spend(stack, user, "ai_minutes", 200)
    revoked = [ok(await admin.post(f"{BETA}/revoke", json=body))["revoked"] for _ in range(2)]
    assert revoked == [True, False]
    assert (await credits_of(user))["ai_minutes"] == 60 + 30
    assert ok(await admin.get(f"{BETA}/users"))["testers"] == []

    ok(await admin.post(f"{BETA}/grant", json=body))
    [tester] = ok(await admin.get(f"{BETA}/users"))["testers"]
    [minutes] = tester["usage"]
    assert (minutes["allowance"], minutes["used"], minutes["remaining"]) == (240, 200, 40)
    stack.clock.advance(days=31)
    assert (await credits_of(user))["ai_minutes"] == 240 + 300 + 30


@pytest.mark.long
async def test_a_bulk_grant_reports_each_kind_of_id_and_its_allowances_follow(stack, user, admin):
    many = "INSERT INTO members SELECT gen_random_uuid() FROM generate_series(1, 210) RETURNING *"
    ids = [str(row["user_id"]) for row in await stack.sql("entitlement", many)]
    stranger = str(uuid4())
    ok(await admin.post(f"{BETA}/grant", json={"user_id": admin.id}))
    for bad in ([], [user.id, "ada"], [stranger] * 10_001):
        assert "user_ids" in refusal(
            await admin.post(f"{BETA}/bulk-grant", json={"user_ids": bad}), 400
        )
    assert not await is_tester(stack, user.id)

    everyone = [*ids, user.id, f" {user.id.upper()} ", admin.id, stranger]
    reply = ok(await admin.post(f"{BETA}/bulk-grant", json={"user_ids": everyone}))

    assert reply == {"granted": 211, "already_testers": 1, "unknown_user_ids": [stranger]}
    count = "SELECT FROM grants WHERE allowance = 'beta' HAVING count(*) = 212"
    await eventually(lambda: stack.sql("billing-ledger", count))
    first = ok(await admin.get(f"{BETA}/users?limit=200"))
    rest = ok(await admin.get(f"{BETA}/users?cursor={first['next_cursor']}"))
    assert len({tester["user_id"] for tester in first["testers"] + rest["testers"]}) == 212


async def test_an_invitation_to_a_proved_address_grants_at_once(stack, user, admin):
    await identify(stack, user.id, proved_email="Ada.L@gmail.com")
    earlier = stack.clock.now() - timedelta(hours=1)
    await identify(stack, user.id, proved_email="old@example.com", occurred_at=earlier)
    for bad in ("", "ada", "a@b.c\nBcc: x@y.z", "a@b.c, d@e.f"):
        assert "email" in refusal(await admin.post(f"{BETA}/invite", json={"email": bad}), 400)
    refusal(await admin.post(f"{BETA}/grant", json={"user_id": str(uuid4())}), 404)
    refusal(await user.post(f"{BETA}/grant", json={"user_id": user.id}), 403)

    reply = ok(await admin.post(f"{BETA}/invite", json={"email": " adal+x@googlemail.com "}))

    assert (reply["status"], reply["user_id"]) == ("granted", user.id)
    assert (await credits_of(user))["tokens"] == 1_000_000
    assert await stack.events(MailRequested) == []
    assert "adal" not in str(await stack.events(AdminActed))


async def test_an_invitation_needs_its_own_address_proved_and_works_once(stack, admin):
    digest = await invite(stack, admin, " Ada+beta@Example.com")
    thief = await identify(stack, beta_invite_digest=digest, proved_email="eve@example.com")
    ada = await identify(stack, beta_invite_digest=digest)
    await identify(stack, ada, beta_invite_digest="0" * 64)
    assert [await is_tester(stack, each) for each in (thief, ada)] == [False, False]

    await identify(stack, ada, proved_email="ada@example.com")
    assert await is_tester(stack, ada)
    assert await Client(stack, ada, "ai_minutes").standing() == (540_000, 0, 0)

    ok(await admin.post(f"{BETA}/revoke", json={"user_id": ada}))
    await identify(stack, ada, beta_invite_digest=digest, proved_email="ada@example.com")
    assert not await is_tester(stack, ada)


async def test_an_invitation_must_be_brought_within_a_day_but_the_proof_may_follow(stack, admin):
    slow, late = [await invite(stack, admin, f"{name}@example.com") for name in ("slow", "late")]
    user_id = await identify(stack, beta_invite_digest=slow)
    stack.clock.advance(hours=24)
    await identify(stack, user_id, proved_email="slow@example.com")
    other = await identify(stack, beta_invite_digest=late, proved_email="late@example.com")
    assert [await is_tester(stack, each) for each in (user_id, other)] == [True, False]


async def test_a_sign_up_with_an_invitation_joins_the_beta_once_it_is_verified(stack, admin):
    people = People(stack, provider=None)
    ok(await admin.post(f"{BETA}/invite", json={"email": "ada@example.com"}))
    [mail] = await people.mail("beta_invite")
    ada = await people.sign_up("Ada+app@example.com", beta_invite=mail["invite"])
    assert (await billing(ada))["tier"] == "free"
    refusal(await ada.post("/api/v1/users/me/trial"), 403, "IDENTITY_NOT_PROVED")

    [proof] = await people.mail("verify_email")
    ok(await ada.post("/auth/verify-email", json={"token": proof["token"]}))

    assert (await credits_of(ada))["ai_minutes"] == 240 + 300 + 30
