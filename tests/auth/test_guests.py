"""Making guests, rationing their credit, and what a `guest_token` does to a sign-in."""

import asyncio

import pytest

from coinslot import catalog
from coinslot.api.auth.v1.events_pb2 import UserDeleted
from tests.auth.people import ME, PASSWORD, seconds_of, shut_out
from tests.auth.test_google_redirect import VERIFIER, back_in_the_app
from tests.clock import eventually
from tests.stack import ok, refusal

GUEST, WELCOME = 40, 600
BUY = "/api/v1/test-purchases"


@pytest.fixture
def settings(settings, tmp_path):
    offer = f"\n[guest_credit]\ngpu_seconds = {GUEST}\n"
    (tmp_path / "catalog.toml").write_text(catalog.DEFAULT.read_text() + offer)
    return {"catalog": tmp_path / "catalog.toml", "guest_credits_per_network": 100} | settings


async def credits_of(user):
    found = ok(await user.get("/api/v1/credits"))["credits"]
    return {one["unit"]: one["available"] for one in found if one["available"]}


async def test_a_guest_gets_only_guest_credit_until_they_sign_in(stack):
    guest = await stack.sign_in_as_guest()
    me = ok(await guest.get(ME))
    assert (me["guest"], me["providers"]) == (True, [])
    assert ok(await guest.get("/api/v1/users/me/billing"))["tier"] == "free"
    assert await credits_of(guest) == {"gpu_seconds": GUEST}
    refusal(await guest.post("/api/v1/users/me/trial"), 403)
    key = ok(await guest.post("/api/v1/api-keys", json={"name": "left behind"}))["api_key"]

    ada = await stack.sign_in("ada", guest_token=guest.token)
    assert (ada.id, ok(await ada.get(ME))["guest"]) == (guest.id, False)
    had = await credits_of(ada)
    assert (had["gpu_seconds"], had["pages"]) == (GUEST + WELCOME, 500)
    # Nothing that the guest held opens the person's account.
    await shut_out(stack, guest)
    refresh = {"refresh_token": guest.refresh_token}
    refusal(await stack.http.post("/auth/refresh", json=refresh), 401)
    refusal(await stack.http.post("/auth/token", json={"api_key": key}), 401)


async def test_signing_in_as_one_guest_after_another_gains_nothing(stack):
    ada = await stack.sign_in("ada")
    for _ in range(3):
        guest = await stack.sign_in_as_guest()
        assert (await stack.sign_in("ada", guest_token=guest.token)).id == ada.id
        assert await seconds_of(ada) == WELCOME
    ok(await ada.delete(ME))
    guest = await stack.sign_in_as_guest()
    assert await seconds_of(await stack.sign_in("ada", guest_token=guest.token)) == GUEST


@pytest.mark.long
async def test_every_way_in_takes_a_guest_token_and_can_be_repeated(stack, people, provider):
    async def by_provider(route, token):
        return await people.come_from(route, "1", {"guest_token": token})

    async def by_browser(_, token):
        provider.browser_user = {"sub": "2", "email": "bo@gmail.com"}
        finish = {"code": (await back_in_the_app(stack))["code"], "code_verifier": VERIFIER}
        return await stack.sign_in_at("/auth/google/finish", guest_token=token, **finish)

    async def by_password(route, token):
        fields = {"email": "ada@example.com", "password": PASSWORD, "guest_token": token}
        return await stack.sign_in_at(f"/auth/{route}", **fields)

    ways = [(by_provider, route) for route in ("apple", "google", "supabase", "oidc/acme")]
    for sign_in, route in [*ways, (by_browser, ""), (by_password, "signup")]:
        first, second = await stack.sign_in_as_guest(), await stack.sign_in_as_guest()
        for token in (first.token, f" {first.refresh_token}\n"):
            assert (await sign_in(route, token)).id == first.id, route
        for token in (second.refresh_token, second.token):
            assert (await sign_in(route.replace("signup", "login"), token)).id == first.id, route
        assert (await stack.events(UserDeleted))[-1] == UserDeleted(
            user_id=second.id, merged_into=first.id
        )


@pytest.mark.long
async def test_only_a_guests_current_token_is_taken_and_a_refusal_changes_nothing(stack, people):
    ada, admin = await people.sign_up("ada@example.com"), await stack.sign_in_admin()
    used, out, suspended, guest = [await stack.sign_in_as_guest() for _ in range(4)]
    upgraded = await stack.sign_in("first", guest_token=used.token)
    ok(await out.post("/auth/logout", json={}))
    ok(await admin.post(f"/api/v1/admin/users/{suspended.id}/suspend", json={"reason": "abuse"}))
    tokens = [user.token for user in (ada, admin, used, upgraded, out, suspended)]
    tokens += [ada.refresh_token, used.refresh_token, guest.id, guest.token[:-4], "é.é.é", "x"]

    wrong = {"email": "ada@example.com", "password": "not hers", "guest_token": guest.token}
    refusal(await people.post("login", **wrong), 401, "WRONG_PASSWORD")
    stack.clock.advance(hours=2)
    latest = guest.refresh_token
    for _ in range(2):
        latest = ok(await people.post("refresh", refresh_token=latest))["refresh_token"]
    for token in [*tokens, guest.token, guest.refresh_token]:
        refused = await people.post("mock-login", test_user_id="thief", guest_token=token)
        refusal(refused, 401, "GUEST_TOKEN_INVALID")
    assert not await stack.sql("auth", "SELECT FROM identities WHERE subject = 'thief'")
    assert (await stack.sign_in("owner", guest_token=latest)).id == guest.id


async def test_of_sign_ins_that_race_for_a_guest_one_gets_the_pack(stack, people):
    for name in ("ada", "bo"):
        await stack.sign_in(name)
    guest = await stack.sign_in_as_guest()
    ok(await guest.post(BUY, json={"product": "gpu_60_minutes"}))
    names = ["ada", "bo", "cy", "ada", "bo", "cy"]
    replies = await asyncio.gather(
        *(people.post("mock-login", test_user_id=name, guest_token=guest.token) for name in names)
    )
    assert sorted(reply.status_code for reply in replies) == [200] * 2 + [401] * 4
    [winner] = {name for name, reply in zip(names, replies, strict=True) if reply.is_success}
    for name in names[:3]:
        seconds = await seconds_of(await stack.sign_in(name))
        prize = 3600 + GUEST * (name == "cy")
        assert seconds == WELCOME + prize * (name == winner)


@pytest.mark.settings(trusted_proxy_hops=1, guest_credits_per_network=1, guest_credits_per_day=13)
async def test_guest_credit_is_limited_for_each_network_and_each_day(stack, people):
    async def credited(*addresses):
        got = []
        for address in addresses:
            token = ok(await people.post("guest", {"x-forwarded-for": address}))["token"]
            headers = {"authorization": f"Bearer {token}"}
            balance = ok(await stack.http.get("/credits/balance", headers=headers))
            got.append(balance["balance_seconds"] / GUEST)
        return got

    assert await credited("192.0.2.1", "192.0.2.1", "::ffff:192.0.2.1") == [1, 0, 0]
    assert await credited("2001:db8::1", "2001:db8::2") == [1, 0]
    same_site = [f"2001:db8:0:{number}::1" for number in range(1, 11)]
    assert await credited(*same_site) == [1] * 9 + [0]
    # The refusals so far have used up none of the day's total.
    assert await credited("2001:db8:1::1", "192.0.2.2", "192.0.2.3") == [1, 1, 0]
    stack.clock.advance(days=1)
    assert await credited("192.0.2.1") == [1]


async def test_only_an_idle_guest_who_never_paid_is_erased(stack, people):
    idle, active, buyer, upgraded = [await stack.sign_in_as_guest() for _ in range(4)]
    await stack.sign_in("ada", guest_token=upgraded.token)
    ok(await buyer.post(BUY, json={"product": "gpu_60_minutes"}))
    stack.clock.advance(days=29)
    ok(await people.post("refresh", refresh_token=active.refresh_token))
    stack.clock.advance(days=2)

    async def erased():
        stack.clock.advance(hours=1)
        return [event.user_id for event in await stack.events(UserDeleted)]

    assert await eventually(erased) == [idle.id]
    refusal(await people.post("refresh", refresh_token=idle.refresh_token), 401)
    stack.clock.advance(days=400)

    async def both_erased():
        return await erased() == [idle.id, active.id]

    await eventually(both_erased)
    # The first reply is lost, and the app asks again the next day.
    ok(await people.post("refresh", refresh_token=buyer.refresh_token))
    stack.clock.advance(days=1)
    assert await seconds_of(buyer) == GUEST + 3600
