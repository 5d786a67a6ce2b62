import pytest

from coinslot.billing_ledger.ledger.rules import reversals
from coinslot.billing_ledger.ledger.rules.errors import RefundTooLarge
from coinslot.billing_ledger.ledger.rules.granting import give
from coinslot.billing_ledger.ledger.rules.journal import Book
from coinslot.billing_ledger.ledger.rules.spending import debit, end_hold, place_hold
from tests.billing_ledger.rules.accounts import (
    DAY,
    account_with,
    draws,
    expiring,
    free,
    moved,
    permanent,
    renewable,
    standing,
    wait,
)


def refund(account, charge, amount=None):
    return reversals.refund(account, charge.id, amount, draws(account, charge.id))


def claw_back(account, grant, total):
    drawn = draws(account, grant.clawback_id)
    reversals.claw_back(account, grant, total, drawn, expired_milli=moved(account, Book.LAPSED))


@pytest.mark.parametrize(
    ("amount", "left", "debt"),
    [(3, [0, 0], 2), (8, [0, 3], 0), (18, [3, 10], 0), (None, [10, 10], 0)],
)
def test_a_refund_cancels_debt_and_then_refills_grants_in_reverse(amount, left, debt):
    account = account_with(renewable(10), permanent(10))
    charge = debit(account, 25, allow_debt=True)

    refund(account, charge, amount)

    assert (free(account), account.debt_milli) == (left, debt)


def test_refunds_never_add_up_to_more_than_the_charge():
    account = account_with(permanent(10))
    charge = debit(account, 6)
    refund(account, charge, 4)

    with pytest.raises(RefundTooLarge, match=r"at most 0.002 \(2 in amount_milli"):
        refund(account, charge, 3)

    assert [refund(account, charge), refund(account, charge)] == [2, 0]


@pytest.mark.parametrize(("grant", "available"), [(renewable(10), 10), (expiring(10), 0)])
def test_a_refund_to_a_past_period_or_an_expired_grant_lapses(grant, available):
    account = account_with(grant)
    charge = debit(account, 6)
    wait(account, DAY)

    refund(account, charge)

    assert standing(account) == (available, 0, 0)
    assert moved(account, Book.CONSUMED) == 0


def test_a_refund_of_repaid_debt_goes_to_the_grant_that_repaid_it():
    account = account_with(expiring(10))
    charge = debit(account, 16, allow_debt=True)
    wait(account, DAY)
    give(account, permanent(20))

    refund(account, charge)

    assert free(account) == [0, 20]


@pytest.mark.parametrize(
    ("totals", "after"),
    [
        ([30], (20, 20, 0)),
        ([60], (0, 10, 0)),
        ([100], (0, 0, 30)),
        ([30, 30], (20, 20, 0)),
        ([30, 80], (0, 0, 10)),
        ([100, 80], (0, 0, 10)),
        ([100, 0], (70, 0, 0)),
    ],
)
def test_a_clawback_takes_free_then_held_credit_and_the_spent_part_is_owed(totals, after):
    account = account_with(pack := permanent(100))
    debit(account, 30)
    place_hold(account, 20, DAY)

    for total in totals:
        claw_back(account, pack, total)

    assert standing(account) == after


@pytest.mark.parametrize(("cost", "debt"), [(0, 0), (60, 60)])
def test_a_hold_on_clawed_back_credit_gives_nothing_back_and_its_work_is_owed(cost, debt):
    account = account_with(pack := permanent(100))
    hold = place_hold(account, 60, DAY)
    claw_back(account, pack, 100)

    end_hold(account, hold.id, cost)

    assert standing(account) == (0, 0, debt)


@pytest.mark.parametrize(
    ("totals", "debt"), [([70], 0), ([100], 30), ([50, 100], 30), ([100, 0], 0)]
)
def test_credit_that_expired_unused_is_never_owed(totals, debt):
    account = account_with(pack := expiring(100))
    debit(account, 30)
    wait(account, DAY)

    for total in totals:
        claw_back(account, pack, total)

    assert standing(account) == (0, 0, debt)


@pytest.mark.parametrize(("total", "left"), [(100, [0, 20]), (80, [0, 40]), (0, [70, 50])])
def test_a_reversed_clawback_first_restores_the_grant_that_paid_its_debt(total, left):
    account = account_with(pack := permanent(100))
    debit(account, 30)
    claw_back(account, pack, 100)
    give(account, renewable(50))

    claw_back(account, pack, total)

    assert free(account) == left


def test_refunding_what_a_clawed_back_grant_paid_for_clears_the_debt():
    account = account_with(pack := permanent(100))
    charge = debit(account, 30)
    claw_back(account, pack, 100)

    refund(account, charge)

    assert standing(account) == (0, 0, 0)
