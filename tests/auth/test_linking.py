"""Which identities are one account, and who is due the welcome credit."""

import asyncio
import hashlib

import pytest

from coinslot.api.auth.v1.events_pb2 import UserIdentified
from coinslot.chassis.security.emails import canonical
from tests.auth.people import ME, PASSWORD, seconds_of


async def announced(stack, user):
    return [event for event in await stack.events(UserIdentified) if event.user_id == user.id]


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (" Ada@Example.com ", "ada+jam@example.com", True),
        ("a.d.a+x@GoogleMail.com", "ada@gmail.com", True),
        ("a.da@example.com", "ada@example.com", False),
        ("+a@example.com", "+b@example.com", False),
    ],
)
def test_addresses_compare_by_their_mailbox(one, other, same):
    assert (canonical(one) == canonical(other)) is same


async def test_identities_that_prove_one_mailbox_are_one_account(stack, people):
    ada = await people.verified("A.da+jam@gmail.com")
    others = await asyncio.gather(
        people.come_from("google", "g", email="ada@gmail.com"),
        people.come_from("apple", "a", email="ada@googlemail.com"),
    )
    assert {other.id for other in others} == {ada.id}
    me = (await ada.get(ME)).json()
    assert (me["email"], me["providers"]) == ("A.da+jam@gmail.com", ["apple", "google", "password"])
    assert await seconds_of(ada) == 600
    assert sorted(len(event.person_keys) for event in await announced(stack, ada)) == [0, 1, 2, 3]


async def test_an_address_that_the_provider_does_not_vouch_for_links_nothing(people):
    email = "ada@example.com"
    ada = await people.verified(email)
    for stranger in [
        await people.come_from("google", "1", email=email),
        await people.come_from("google", "2", email=email, hd="example.com", email_verified=False),
        await people.come_from("apple", "3", email=email, email_verified="false"),
        await people.come_from(
            "supabase", "4", email=email, user_metadata={"email_verified": True}
        ),
        await people.come_from("oidc/acme", "5", email=email, email_verified=None),
    ]:
        assert stranger.id != ada.id
        assert (await stranger.get(ME)).json()["email_verified"] is False
    assert (await people.come_from("google", "6", email=email, hd="example.com")).id == ada.id


@pytest.mark.settings(supabase_email_trust="Link")
async def test_an_operator_may_vouch_for_their_supabase_project(people):
    ada = await people.verified("ada@example.com")
    assert (await people.come_from("supabase", "1", email="ada@example.com")).id == ada.id


async def test_an_account_that_only_claims_an_address_never_gets_its_owner(people):
    squatter = await people.sign_up("ada@gmail.com")
    ada = await people.come_from("google", "1", email="ada@gmail.com")
    assert ada.id != squatter.id
    assert (await people.log_in("ada@gmail.com")).id == squatter.id
    token = await people.reset_token("ada@gmail.com")
    await people.post("reset-password", token=token, password=PASSWORD)
    assert (await people.log_in("ada@gmail.com")).id == ada.id


async def test_a_reset_is_never_for_an_account_whose_provider_only_claims_the_address(people):
    await people.come_from("supabase", "1", email="ada@example.com")
    await people.post("forgot-password", email="ada@example.com")
    assert await people.mail("reset_password") == []


async def test_an_address_follows_its_provider_and_frees_the_old_one(people):
    ada = await people.come_from("google", "1", email="ceo@example.com", hd="example.com")
    await people.come_from("google", "1", email="ada@example.com", hd="example.com")
    assert (await ada.get(ME)).json()["email"] == "ada@example.com"
    heir = await people.come_from("google", "2", email="ceo@example.com", hd="example.com")
    assert heir.id != ada.id


async def test_nobody_anonymous_or_unverified_is_a_person_until_they_prove_it(stack, people):
    guest = await people.come_from("supabase", "1", is_anonymous=True, email="")
    for user in [
        guest,
        await people.sign_up("bo@example.com"),
        await people.come_from("google", "2", email="cy@example.com", email_verified=False),
        await people.come_from("oidc/acme", "3"),
    ]:
        [event] = await announced(stack, user)
        assert (event.person_keys, event.proved_email) == ([], "")
        assert await seconds_of(user) == 0
    await people.come_from("supabase", "1", is_anonymous=False, email="ada@example.com")
    assert await seconds_of(guest) == 600
    assert (await guest.get(ME)).json()["email"] == "ada@example.com"


async def test_a_person_is_known_again_after_a_deletion_and_a_new_secret_key(
    stack, people, infrastructure
):
    ada = await people.come_from("apple", "1", email="ada@gmail.com")
    assert await seconds_of(ada) == 600
    await ada.delete(ME)
    [before] = await announced(stack, ada)
    for secret_key in (f"{'n' * 32},{infrastructure.secret_key}", "n" * 32):
        await stack.stop("auth")
        await stack.start("auth", secret_key=secret_key)
    again = await people.come_from("google", "2", email="a.d.a+2@gmail.com")
    [after] = await announced(stack, again)
    assert len(set(before.person_keys) & set(after.person_keys)) == 1
    assert await seconds_of(again) == 0


async def test_an_invitation_is_passed_on_from_every_way_in(stack, people):
    digest, invite = hashlib.sha256(b"golden").hexdigest(), {"beta_invite": " golden\n"}
    await people.verified("old@example.com")
    for user in [
        *[await people.come_from(route, "1", invite) for route in ("apple", "google", "supabase")],
        await people.come_from("oidc/acme", "1", invite),
        await people.log_in("old@example.com", **invite),
        await stack.sign_in_at("/auth/mock-login", test_user_id="ada", **invite),
    ]:
        assert (await announced(stack, user))[-1].beta_invite_digest == digest

    new = await people.sign_up("new@example.com", **invite)
    token = (await people.mail("verify_email"))[-1]["token"]
    await people.post("verify-email", token=token, password=PASSWORD)
    assert [(e.beta_invite_digest, e.proved_email) for e in await announced(stack, new)] == [
        (digest, ""),
        (digest, "new@example.com"),
    ]
