import json

import jwt
import pytest
from aiohttp import web

from coinslot.api.auth.v1.events_pb2 import ForwardingChanged, UserDeleted
from tests.auth.people import ME, shut_out
from tests.clock import eventually
from tests.fakes.identity_provider import rsa_key
from tests.notifier.client import mail, publish
from tests.stack import refusal

TOKENS = "SELECT sealed_token FROM apple_tokens"


async def notify(people, provider, kind, sub, *, at=None, as_text=False):
    at = at or provider.clock.now()
    event = {"type": kind, "sub": sub, "event_time": int(at.timestamp() * 1000)}
    payload = provider.token(
        "apple", None, exp=None, events=json.dumps(event) if as_text else event
    )
    (await people.post("apple/notifications", payload=payload)).raise_for_status()


async def test_a_deletion_revokes_apples_token_even_if_apple_is_down_and_auth_restarts(
    stack, people, provider
):
    await people.come_from("apple", "stays", {"authorization_code": provider.apple_code("stays")})
    ada = await people.come_from("apple", "ada", {"authorization_code": provider.apple_code("ada")})
    assert "apple-refresh" not in str(await stack.sql("auth", TOKENS))
    provider.fault = lambda: web.Response(status=503)
    assert (await ada.delete(ME)).status_code == 200
    stack.clock.advance(2)
    await eventually(lambda: provider.revocations_tried)
    await stack.stop("auth")
    provider.fault = None
    await stack.start("auth")
    stack.clock.advance(15)

    async def forgotten():
        return len(await stack.sql("auth", TOKENS)) == 1

    await eventually(forgotten)
    assert (provider.revocations_tried, provider.revoked) == (2, ["ada"])


async def test_a_code_that_is_spent_or_someone_elses_is_not_kept_and_fails_no_sign_in(
    stack, people, provider
):
    for code in ("spent", provider.apple_code("bo")):
        await people.come_from("apple", "ada", {"authorization_code": code})
    assert await stack.sql("auth", TOKENS) == []


async def test_withdrawn_consent_ends_apples_sign_ins_and_a_replay_ends_no_later_one(
    stack, people, provider
):
    by_password = await people.verified("ada@example.com")
    by_apple = await people.come_from("apple", "ada", email="ada@example.com")
    withdrawn_at = stack.clock.now()
    await notify(people, provider, "consent-revoked", "ada", as_text=True)
    await shut_out(stack, by_apple)
    stack.clock.advance(60)
    returned = await people.come_from("apple", "ada")
    await notify(people, provider, "consent-revoked", "ada", at=withdrawn_at)
    for user in (by_password, returned):
        assert (await people.post("refresh", refresh_token=user.refresh_token)).status_code == 200


async def test_a_deleted_apple_id_deletes_an_account_that_has_no_other_way_in(
    stack, people, provider
):
    ada = await people.come_from("apple", "ada")
    bo = await people.verified("bo@example.com")
    await people.come_from("apple", "bo", email="bo@example.com")
    for kind, sub in [("account-delete", "ada"), ("account-deleted", "bo")] * 2:
        await notify(people, provider, kind, sub)
    assert [event.user_id for event in await stack.events(UserDeleted)] == [ada.id]
    assert (await bo.get(ME)).json()["providers"] == ["password"]


async def test_relay_changes_are_noted_and_only_apple_can_notify(stack, people, provider):
    ada, admin = await people.come_from("apple", "ada"), await stack.sign_in_admin()
    for kind, refused in [("email-disabled", True), ("new-kind", True), ("email-enabled", False)]:
        await notify(people, provider, kind, "ada")
        [identity] = (await admin.get(f"/api/v1/admin/users/{ada.id}")).json()["identities"]
        assert identity["mail_refused"] is refused

    events = {"type": "account-deleted", "sub": "ada"}
    claims = provider.claims("apple", None, events=events)
    for payload, status in [
        (jwt.encode(claims, rsa_key("second"), "RS256", {"kid": "first"}), 401),
        (provider.token("apple", None, events=events, aud="another.app"), 401),
        (provider.token("apple", "ada"), 400),
        (provider.token("apple", None, events="{"), 400),
    ]:
        refusal(await people.post("apple/notifications", payload=payload), status)
    assert (await ada.get(ME)).status_code == 200


@pytest.mark.parametrize("relay", ["ada@privaterelay.appleid.com", "ada@private.icloud.com"])
async def test_no_mail_goes_to_a_relay_address_while_its_forwarding_is_off(
    stack, people, provider, relay
):
    ada = await people.come_from("apple", "ada", email=relay, email_verified=True)

    async def mailed_after(kind):
        await notify(people, provider, kind, "ada")
        await stack.events(ForwardingChanged)
        heard = "SELECT FROM recipients WHERE email IS NOT NULL AND forwarding = $1"
        await eventually(lambda: stack.sql("notifier", heard, kind == "email-enabled"))
        await publish(stack, mail(stack, to="", user_id=ada.id))

        async def queue_is_empty():
            return not await stack.sql("notifier", "SELECT FROM mail")

        await eventually(queue_is_empty)
        return len(stack.mail(relay))

    assert [await mailed_after("email-disabled"), await mailed_after("email-enabled")] == [0, 1]
