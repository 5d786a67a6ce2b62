from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from coinslot.billing_ledger.ledger.rules import granting
from coinslot.billing_ledger.ledger.rules.allowances import (
    Allowance,
    EarlierAmount,
    Renewal,
    declare,
)
from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.billing_ledger.ledger.rules.spending import debit, end_hold, place_hold
from tests.billing_ledger.rules.accounts import DAY, START, account_with, standing, wait

HOUR = timedelta(hours=1)
FEBRUARY, MARCH = datetime(2099, 2, 1, tzinfo=UTC), datetime(2099, 3, 1, tzinfo=UTC)


def tier(amount, renewed_at=None, subscription="a"):
    renewal = renewed_at and Renewal(subscription, renewed_at)
    return Allowance("tier", amount, Period.MONTH, renewal=renewal)


def having_used(used, *allowances):
    account = account_with()
    declare(account, allowances)
    debit(account, used)
    return account


def test_changing_the_amount_back_and_forth_keeps_what_was_used():
    account = having_used(70, tier(100))
    for allowances, left in [([tier(500)], 430), ([tier(50)], 0), ([], 0), ([tier(100)], 30)]:
        declare(account, allowances)
        assert standing(account) == (left, 0, 0)


def test_a_hold_outlives_a_downgrade_and_its_release_frees_only_what_now_fits():
    account = having_used(10, tier(100))
    captured, released = place_hold(account, 20, DAY), place_hold(account, 60, DAY)
    declare(account, [tier(50)])
    end_hold(account, captured.id, 20)
    end_hold(account, released.id, 0)
    assert standing(account) == (20, 0, 0)


def test_an_allowance_that_was_taken_away_neither_renews_nor_promises_to():
    account = having_used(70, tier(100))
    declare(account, [])
    assert account.balance().resets_at is None
    wait(account, 40 * DAY)
    assert standing(account) == (0, 0, 0)
    declare(account, [tier(100)])
    assert (standing(account), account.balance().resets_at) == ((100, 0, 0), MARCH)


def test_a_new_subscription_starts_fresh_even_just_after_a_reset():
    account = having_used(1, tier(100, START))
    granting.settle(account, FEBRUARY + HOUR)
    debit(account, 70)
    declare(account, [tier(100, account.now, "b")])
    assert (standing(account), account.balance().resets_at) == ((100, 0, 0), MARCH + HOUR)


@pytest.mark.parametrize("heard", [-20 * HOUR, 0 * HOUR, HOUR, 9 * DAY])
@pytest.mark.parametrize("drift", [-20 * HOUR, 0 * HOUR, 3 * DAY])
def test_a_renewal_resets_once_whenever_it_is_heard_of(heard, drift):
    account = having_used(100, tier(100, START))
    spent = 0
    for hours in range(24 * 50):
        wait(account, HOUR)
        if account.now >= FEBRUARY + heard and hours % 5 == 0:
            declare(account, [tier(100, FEBRUARY + drift)])
        spent += debit(account, account.available_milli).charged_milli
        account.charges.clear()
    assert spent == 100


def test_a_renewal_in_a_short_month_keeps_the_subscriptions_day():
    account = having_used(1, tier(100, START + 30 * DAY))
    granting.settle(account, MARCH)
    declare(account, [tier(100, MARCH - DAY)])
    assert account.balance().resets_at == datetime(2099, 3, 31, tzinfo=UTC)


def test_a_short_sandbox_period_starts_fresh_each_time():
    account = having_used(70, tier(100, START))
    wait(account, timedelta(minutes=5))
    declare(account, [tier(100, account.now)])
    assert standing(account) == (100, 0, 0)


def paid(amount, start, end, period=Period.MONTH):
    return Allowance("tier", amount, period, renewal=Renewal("a", start), paid_through=end)


def use_up(account):
    return debit(account, account.available_milli).charged_milli


def test_an_idle_account_is_refilled_for_its_last_paid_month_and_no_later_one():
    account = having_used(100, paid(100, START, MARCH))
    wait(account, 200 * DAY)
    assert use_up(account) == 100
    wait(account, 200 * DAY)
    assert standing(account) == (0, 0, 0)


def test_a_store_month_that_is_longer_than_ours_gives_one_allowance():
    account = account_with()
    granting.settle(account, FEBRUARY)
    declare(account, [paid(100, FEBRUARY, FEBRUARY + 31 * DAY)])
    assert use_up(account) == 100
    wait(account, 30 * DAY)
    assert standing(account) == (0, 0, 0)


def test_a_yearly_unit_refills_yearly_under_a_monthly_plan():
    account, used = account_with(), []
    for month in range(25):
        start, end = (Period.MONTH.start(START, number) for number in (month, month + 1))
        granting.settle(account, start + HOUR)
        declare(account, [paid(100, start, end, Period.YEAR)])
        used.append(use_up(account))
    assert used == [100, *[0] * 11, 100, *[0] * 11, 100]


def test_an_unpaid_period_that_the_free_tier_has_filled_is_not_raised():
    account = having_used(100, paid(100, START, FEBRUARY))
    granting.settle(account, FEBRUARY + HOUR)
    for allowance, left in [
        (tier(5), 5),
        (paid(100, START, FEBRUARY), 5),
        (paid(100, FEBRUARY, MARCH), 100),
    ]:
        declare(account, [allowance])
        assert standing(account) == (left, 0, 0)


def test_an_upgrade_that_was_given_in_full_is_not_prorated_afterwards():
    upgraded = paid(1000, START, FEBRUARY)
    account = having_used(300, upgraded)
    declare(account, [replace(upgraded, earlier_amounts=[EarlierAmount(100, START + 20 * DAY)])])
    assert standing(account) == (700, 0, 0)
