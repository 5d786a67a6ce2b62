from datetime import timedelta

import pytest

from coinslot.billing_ledger.ledger.rules import limits
from coinslot.billing_ledger.ledger.rules.errors import LimitReached
from coinslot.billing_ledger.ledger.rules.granting import give
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.billing_ledger.ledger.rules.spending import debit, place_hold
from coinslot.chassis.errors import Invalid
from tests.billing_ledger.rules.accounts import (
    DAY,
    START,
    account_with,
    accumulating,
    expiring,
    free,
    permanent,
    renewable,
    standing,
    wait,
)

INSTANT = timedelta.resolution


@pytest.mark.parametrize(
    ("grant", "span", "available"),
    [
        (permanent(10), 9999 * DAY, 6),
        (expiring(10), DAY - INSTANT, 6),
        (expiring(10), DAY, 0),
        (renewable(10), DAY - INSTANT, 6),
        (renewable(10), DAY, 10),
        (renewable(10), 50 * DAY, 10),
        (renewable(10, anchor=START - DAY / 2), DAY / 2, 10),
        (renewable(10, anchor=START + 99.5 * DAY), DAY / 2, 10),
        (renewable(10, expires_at=START + DAY), DAY, 0),
        (renewable(10, expires_at=START + 1.5 * DAY), DAY, 10),
        (accumulating(10), DAY, 16),
        (accumulating(10), 50 * DAY, 506),
        (accumulating(10, anchor=START - 50 * DAY), DAY, 16),
        (accumulating(10, expires_at=START + 3 * DAY), 3 * DAY, 0),
    ],
)
def test_time_renews_or_ends_a_partly_spent_grant(grant, span, available):
    account = account_with(grant)
    debit(account, 4)

    wait(account, span)

    assert standing(account) == (available, 0, 0)


def test_a_century_of_periods_is_settled_in_three_entries():
    account = account_with(renewable(10), accumulating(1))
    account.entries.clear()

    wait(account, 36_500 * DAY)

    assert [(entry.kind, entry.target, entry.amount_milli) for entry in account.entries] == [
        ("reset", "lapsed", 10),
        ("reset", "grant", 10),
        ("grant", "grant", 36_500),
    ]


def test_an_accumulating_grant_stops_growing_at_the_largest_amount():
    account = account_with(accumulating(limits.MAX_AMOUNT_MILLI // 2))

    wait(account, 100_000 * DAY)

    assert standing(account) == (limits.MAX_AMOUNT_MILLI, 0, 0)


def test_a_balance_says_when_it_resets_expires_and_next_changes():
    account = account_with(renewable(10, Period.WEEK), expiring(10, days=3))
    place_hold(account, 1, DAY)

    balance = account.balance()

    assert balance.resets_at == START + 7 * DAY
    assert balance.expires_at == START + 3 * DAY
    assert balance.due_at == START + DAY


@pytest.mark.parametrize(("amount", "after"), [(3, (0, 0, 2)), (5, (0, 0, 0)), (8, (3, 0, 0))])
def test_the_next_grant_pays_debt_first(amount, after):
    account = account_with()
    debit(account, 5, allow_debt=True)

    give(account, permanent(amount))

    assert standing(account) == after


@pytest.mark.parametrize("days_between_reads", [1, 4, 12])
def test_debt_is_paid_alike_however_seldom_the_balance_is_read(days_between_reads):
    account = account_with(renewable(100, Period.WEEK), renewable(10))
    debit(account, 110 + 95, allow_debt=True)

    for _ in range(12 // days_between_reads):
        wait(account, days_between_reads * DAY)

    assert free(account) == [100 - (95 - 6 * 10), 10]


def test_catching_up_on_debt_takes_a_bounded_number_of_steps():
    account = account_with(renewable(1))
    debit(account, 1 + 5000, allow_debt=True)

    wait(account, 36_500 * DAY)

    assert standing(account) == (0, 0, 5000 - limits.MAX_CATCH_UP_STEPS - 1)


@pytest.mark.parametrize(
    ("kind", "terms", "field"),
    [
        ("renewable", {}, "period"),
        ("accumulating", {}, "period"),
        ("permanent", {"period": Period.DAY}, "period"),
        ("permanent", {"anchor": START}, "anchor"),
        ("permanent", {"expires_at": START + DAY}, "expires_at"),
        ("expiring", {}, "expires_at"),
        ("expiring", {"expires_at": START}, "expires_at"),
    ],
)
def test_terms_that_do_not_suit_the_kind_are_refused(kind, terms, field):
    with pytest.raises(Invalid, match=f"^{field} "):
        account_with(Grant(GrantKind(kind), 1, **terms))


@pytest.mark.parametrize(
    ("limit", "value", "grant"),
    [("MAX_LIVE_GRANTS", 3, permanent), ("MAX_PERIODIC_GRANTS", 3, renewable)],
)
def test_grants_in_play_are_limited_in_number(monkeypatch, limit, value, grant):
    monkeypatch.setattr(limits, limit, value)
    account = account_with(*(grant(1) for _ in range(value)))

    with pytest.raises(LimitReached, match="more than 3 "):
        give(account, grant(1))


def test_credit_is_limited_before_it_could_overflow():
    account = account_with(*(permanent(limits.MAX_AMOUNT_MILLI) for _ in range(1000)))

    with pytest.raises(LimitReached, match="credit or debt"):
        give(account, permanent(1))
