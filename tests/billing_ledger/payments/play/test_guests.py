"""Google goes on naming a guest's id after the guest has signed in, or has reinstalled the app."""

from tests.billing_ledger.payments.market import HOBBY
from tests.stack import ok, refusal

PACK, EACH = "gpu_60_minutes", 3_600


async def test_what_names_a_merged_guest_goes_to_the_account(shop, market, play):
    guest, user = await market.stack.sign_in_as_guest(), await market.without_credit()
    plan, pack = play.subscribe("hobby:monthly", guest), play.buy(PACK, guest)
    slow = play.buy(PACK, guest, pending=True)
    await shop.state(guest)
    await market.spend(guest, 1000)
    await market.stack.sign_in(user.name, guest_token=guest.refresh_token)
    play.pay(slow)
    assert await shop.state(user) == ("hobby", HOBBY - 1000 + 2 * EACH)
    for token in (plan, pack, slow):
        ok(await shop.submit(user, token))
    assert (play.state(plan), play.is_consumed(slow)) == ("ACTIVE", True)

    play.refund(pack)
    market.clock.move_to(play.expiry(plan))
    play.renew(plan)
    assert await shop.state(user) == ("hobby", HOBBY + EACH)


async def test_a_guest_who_reinstalls_restores_the_subscription_and_no_pack(shop, market, play):
    lost, again = [await market.stack.sign_in_as_guest() for _ in range(2)]
    plan = play.subscribe("hobby:monthly", lost)
    await shop.state(lost)
    await market.spend(lost, 1000)
    refusal(await shop.submit(again, play.buy(PACK, lost)), 403, "PURCHASE_OF_ANOTHER_USER")
    ok(await shop.submit(again, plan))
    assert await shop.state(again) == ("hobby", HOBBY - 1000)
