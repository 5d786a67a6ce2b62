"""A guest who signs in to an existing account brings what they paid for, and what they owe."""

import asyncio
from unittest import mock

import pytest

from coinslot.api.auth.v1.events_pb2 import GuestChanged
from coinslot.api.ledger.v1.events_pb2 import CreditThresholdCrossed
from coinslot.api.payments.v1.guests_pb2 import RecordGuestRequest
from coinslot.api.payments.v1.guests_pb2_grpc import GuestServiceStub
from coinslot.billing_ledger.payments import guest_transfers
from coinslot.chassis import registry
from coinslot.chassis.errors import Unavailable
from tests.billing_ledger.client import Client
from tests.billing_ledger.payments.market import (
    HOBBY,
    PLAN,
    VIRAL,
    WELCOME,
    credit,
    purchases,
    reaches,
    seconds,
    subscription,
)
from tests.clock import eventually
from tests.server_api.team import TeamServer
from tests.stack import ok, refusal

FREE, PACK = 40, 3600
REDEEM = "/api/v1/credit-codes/redeem"


@pytest.fixture
def settings(settings):
    with settings["catalog"].open("a") as file:
        file.write(f"\n[guest_credit]\ngpu_seconds = {FREE}\n")
    return settings


@pytest.fixture
async def guest(market):
    return await market.stack.sign_in_as_guest()


async def merge(market, guest, user):
    assert (await market.stack.sign_in(user.name, guest_token=guest.refresh_token)).id == user.id


async def comes_to(market, user, available, debt=0):
    async def there():
        market.clock.advance(2)
        return await credit(user) == (available, debt)

    await eventually(there, timeout=10)


async def test_paid_credit_moves_once_and_its_refund_follows_it(market, apple, guest, user):
    pack = apple.buy("gpu_60_minutes", guest)
    ok(await market.submit(guest, pack))
    await market.spend(guest, FREE + 1000)
    await merge(market, guest, user)
    again = RecordGuestRequest(change=GuestChanged(user_id=guest.id, account_id=user.id))
    billing = market.stack.stub(GuestServiceStub, "auth")
    await asyncio.gather(merge(market, guest, user), *(billing.RecordGuest(again) for _ in "ab"))
    ok(await market.submit(user, pack))
    assert await seconds(user) == WELCOME + PACK - 1000
    assert [one["product"] for one in await purchases(user)] == ["gpu_60_minutes"]
    latest = ok(await user.get("/api/v1/credits/history"))["entries"][0]
    assert (latest["kind"], latest["amount"]) == ("transfer", PACK - 1000)
    assert await market.stack.events(CreditThresholdCrossed) == []
    stranger = await market.sign_in()
    refusal(await market.submit(stranger, pack), 403, "TRANSACTION_OF_ANOTHER_USER")

    # What the guest spent of the pack is owed, and the welcome credit pays part of that.
    await market.notify(apple.notification("REFUND", apple.revoked(pack)))
    assert await credit(user) == (0, 1000 - WELCOME)
    market.clock.advance(1)
    await market.notify(apple.notification("REFUND_REVERSED", pack))
    assert await credit(user) == (WELCOME + PACK - 1000, 0)


async def test_a_refund_takes_the_pack_and_not_the_accounts_allowance(market, apple, guest):
    user = await market.without_credit()
    ok(await market.submit(user, apple.subscribe("hobby_monthly", user)))
    await market.state(user)
    charge = market.stripe.charge_of(await market.buy(guest, "gpu_60_minutes"))
    await merge(market, guest, user)
    assert await seconds(user) == HOBBY + PACK
    market.stripe.refund(charge)
    await market.deliver()
    assert await market.use_up(user) == HOBBY
    market.clock.advance(days=40)
    assert await credit(user) == (0, 0)


async def test_debt_moves_and_is_undone_with_its_refund(market, apple, guest, user):
    pack = apple.buy("gpu_60_minutes", guest)
    ok(await market.submit(guest, pack))
    await market.spend(guest, FREE + 2000)
    await market.notify(apple.notification("REFUND", apple.revoked(pack)))
    await merge(market, guest, user)
    assert await credit(user) == (0, 2000 - WELCOME)
    market.clock.advance(1)
    await market.notify(apple.notification("REFUND_REVERSED", pack))
    assert await credit(user) == (WELCOME + PACK - 2000, 0)


async def test_holds_that_are_open_at_the_merge_end_in_the_account(market, guest, user):
    ok(await guest.post("/api/v1/test-purchases", json={"product": "gpu_60_minutes"}))
    ledger = Client(market.stack, guest.id, "gpu_seconds")
    # The first holds all the free credit, and 60 seconds of the pack.
    released, captured = await ledger.hold(100_000), await ledger.hold(500_000)
    await ledger.hold(1_000_000, ttl_seconds=600)
    await merge(market, guest, user)
    moved = WELCOME + PACK - 60 - 500 - 1000
    assert await seconds(user) == moved

    await ledger.call("ReleaseHold", hold_id=released)
    await comes_to(market, user, moved + 60)
    await ledger.call("CaptureHold", hold_id=captured, amount_milli=700_000)
    await comes_to(market, user, moved + 60 - 200)
    market.clock.advance(600)
    await comes_to(market, user, WELCOME + PACK - 700)
    await ledger.call("Refund", charge_id=captured)
    await comes_to(market, user, WELCOME + PACK)


async def test_a_purchase_that_races_the_merge_or_follows_it_arrives(market, apple, guest, user):
    notices = [
        apple.notification("ONE_TIME_CHARGE", apple.buy("gpu_60_minutes", guest)) for _ in "abcde"
    ]
    session = await market.checkout(guest, "gpu_60_minutes")
    await asyncio.gather(merge(market, guest, user), *map(market.notify, notices[:-1]))
    await market.notify(notices[-1])
    market.stripe.pay(session)
    await market.deliver()
    assert (await seconds(user), len(await purchases(user))) == (WELCOME + 6 * PACK, 6)


async def test_a_merge_that_fails_half_way_is_done_whole_from_its_event(market, guest, user):
    ok(await guest.post("/api/v1/test-purchases", json={"product": "gpu_60_minutes"}))
    with mock.patch.object(guest_transfers, "transfer", side_effect=Unavailable("A crash.")):
        await merge(market, guest, user)
        assert (await seconds(user), await purchases(user)) == (WELCOME, [])
    await comes_to(market, user, WELCOME + PACK)


async def test_a_subscription_moves_with_its_use_and_renews_there(market, apple, guest):
    user, first = await market.without_credit(), apple.subscribe("hobby_monthly", guest)
    ok(await market.submit(guest, first))
    assert await market.state(guest) == ("hobby", FREE + HOBBY)
    await market.spend(guest, 1000)
    await merge(market, guest, user)
    assert await market.state(user) == ("hobby", HOBBY - 1000)
    assert ok(await market.submit(user, first))["subscription"]["status"] == "active"
    assert await market.state(user) == ("hobby", HOBBY - 1000)

    market.clock.advance(days=30)
    renewal = apple.follow(first)
    await market.notify(apple.notification("DID_RENEW", renewal))
    assert await market.state(user) == ("hobby", HOBBY)
    await market.notify(apple.notification("REFUND", apple.revoked(renewal)))
    assert await market.state(user) == ("free", 0)


async def test_a_stripe_subscription_is_the_accounts_to_cancel_and_ends_with_it(market, guest):
    user = await market.without_credit()
    await market.checkout(user, "gpu_60_minutes")
    bought = await market.buy(guest, "hobby_monthly")
    await market.state(guest)
    await merge(market, guest, user)
    assert await market.state(user) == ("hobby", HOBBY)
    ok(await user.post(f"{PLAN}/cancel", json={}))
    assert (await subscription(user))["cancel_at_period_end"] is True
    assert (await market.reconcile()).problems == []
    await market.delete_and_return(user)
    assert market.stripe.get(bought["id"])["status"] == "canceled"


async def test_a_guest_who_reinstalls_restores_a_subscription_but_no_pack(market, apple, guest):
    first, pack = apple.subscribe("hobby_monthly", guest), apple.buy("gpu_60_minutes", guest)
    for transaction in (first, pack):
        ok(await market.submit(guest, transaction))
    await market.state(guest)
    await market.spend(guest, 1000)
    returned = await market.stack.sign_in_as_guest()
    refusal(await market.submit(returned, pack), 403, "TRANSACTION_OF_ANOTHER_USER")
    ok(await market.submit(returned, first))
    assert await market.state(returned) == ("hobby", FREE + HOBBY - 1000)
    await reaches(guest, "free", FREE + PACK)
    market.clock.advance(days=30)
    await market.notify(apple.notification("DID_RENEW", apple.follow(first)))
    assert await market.state(returned) == ("hobby", FREE + HOBBY)


async def test_guests_bring_no_code_and_only_one_sandbox_cap(market, apple, guest):
    admin, user = await market.stack.sign_in_admin(), await market.without_credit()
    code = {"code": "LAUNCH", "credits": {"gpu_seconds": 100}}
    ok(await admin.post("/api/v1/admin/credit-codes", json=code))
    refusal(await guest.post(REDEEM, json={"code": "LAUNCH"}), 403, "SIGN_IN_NEEDED")
    ada = await market.stack.sign_in(guest_token=guest.token)
    ok(await ada.post(REDEEM, json={"code": "LAUNCH"}))

    for _ in range(2):
        tester = await market.stack.sign_in_as_guest()
        pack = apple.buy("studio_pack", tester, environment="Sandbox", quantity=10)
        ok(await market.submit(tester, pack))
        await merge(market, tester, user)
        assert await seconds(user) == VIRAL
    await market.notify(apple.notification("REFUND", apple.revoked(pack)))
    assert await credit(user) == (VIRAL, 0)


@pytest.mark.services(*registry.SERVICES)
async def test_a_teams_server_sees_a_guest_and_ends_its_hold_after_the_merge(market, guest, user):
    stack = market.stack
    team = await TeamServer.issued_by(await stack.sign_in_admin(), stack.http, scopes=["usage"])
    assert [ok(await team.read(one))["guest"] for one in (guest, user)] == [True, False]
    ok(await guest.post("/api/v1/test-purchases", json={"product": "gpu_60_minutes"}))
    hold = ok(await team.post(guest, "holds", unit="gpu_seconds", amount=FREE + 100))["hold_id"]
    await merge(market, guest, user)
    refusal(await team.post(guest, "charges", unit="gpu_seconds", amount=1), 404)
    ok(await team.post(guest, f"holds/{hold}/capture", amount=FREE + 30))
    await comes_to(market, user, WELCOME + PACK - 30)
    exported = ok(await user.get("/api/v1/users/me/export"))
    assert guest.id in str(exported["services"]["auth"]["guest_ids"])
