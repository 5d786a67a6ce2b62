from datetime import timedelta
from uuid import uuid4

import pytest

from coinslot.billing_ledger.ledger.rules import limits
from coinslot.billing_ledger.ledger.rules.errors import InsufficientCredits, LimitReached
from coinslot.billing_ledger.ledger.rules.granting import give
from coinslot.billing_ledger.ledger.rules.journal import Book
from coinslot.billing_ledger.ledger.rules.spending import (
    Reading,
    debit,
    end_hold,
    place_hold,
    record,
)
from tests.billing_ledger.rules.accounts import (
    DAY,
    MONTH,
    account_with,
    accumulating,
    expiring,
    free,
    moved,
    permanent,
    renewable,
    standing,
    wait,
)

METER = uuid4()
MINUTE = timedelta(minutes=1)


def read(account, used, hold=0, sequence=0, final=False):
    return record(account, Reading(METER, account.key, used, hold, sequence, final))


def test_grants_drain_by_kind_then_expiry_then_age():
    grants = {
        "accumulating": accumulating(1),
        "older permanent": permanent(1),
        "expires late": expiring(1, days=9),
        "newer permanent": permanent(1),
        "expires soon": expiring(1, days=2),
        "renewable": renewable(1),
    }
    names = {grant.id: name for name, grant in grants.items()}
    account = account_with(*grants.values())

    debit(account, 6)

    assert [names[entry.grant_id] for entry in account.entries if entry.kind == "usage"] == [
        "renewable",
        "expires soon",
        "expires late",
        "older permanent",
        "newer permanent",
        "accumulating",
    ]


@pytest.mark.parametrize(
    ("cost", "after"),
    [(0, (10, 0, 0)), (4, (6, 0, 0)), (6, (4, 0, 0)), (9, (1, 0, 0)), (13, (0, 0, 3))],
)
def test_a_capture_takes_the_hold_then_the_balance_then_makes_debt(cost, after):
    account = account_with(permanent(10))
    hold = place_hold(account, 6, DAY)
    assert standing(account) == (4, 6, 0)

    end_hold(account, hold.id, cost)

    assert standing(account) == after


@pytest.mark.parametrize(
    ("grant", "cost", "available", "lapsed"),
    [
        (renewable(10), 6, 10, 4),
        (renewable(10), 2, 10, 8),
        (renewable(10), 9, 7, 4),
        (expiring(10), 6, 0, 4),
        (expiring(10), 2, 0, 8),
        (accumulating(10), 2, 18, 0),
    ],
)
def test_a_hold_settles_against_the_period_it_was_taken_in(grant, cost, available, lapsed):
    account = account_with(grant)
    hold = place_hold(account, 6, MONTH)
    wait(account, DAY)

    end_hold(account, hold.id, cost)

    assert standing(account) == (available, 0, 0)
    assert moved(account, Book.LAPSED) == lapsed


def test_an_expired_hold_is_given_back_and_then_charged_from_the_balance():
    account = account_with(permanent(10))
    hold = place_hold(account, 6, DAY)

    wait(account, DAY)
    assert standing(account) == (10, 0, 0)

    end_hold(account, hold.id, 6)
    assert standing(account) == (4, 0, 0)


def test_debt_blocks_holds_and_is_paid_by_a_release():
    account = account_with(permanent(10_000))
    hold = place_hold(account, 10_000, DAY)
    debit(account, 2_500, allow_debt=True)

    with pytest.raises(InsufficientCredits, match=r"This needs 0\.001 pages; you owe 2\.5\."):
        place_hold(account, 1, DAY)

    end_hold(account, hold.id, 0)
    assert standing(account) == (7_500, 0, 0)


def test_open_holds_are_limited_in_number():
    account = account_with(permanent(10_000))
    for _ in range(limits.MAX_OPEN_HOLDS):
        place_hold(account, 1, DAY)

    with pytest.raises(LimitReached, match="1,000 open holds"):
        place_hold(account, 1, DAY)


@pytest.mark.parametrize(
    ("readings", "charged", "held"),
    [
        pytest.param([(30, 5, 1), (30, 5, 1)], 30, 5, id="repeat"),
        pytest.param([(30, 5, 2), (10, 50, 1)], 30, 5, id="reordered"),
        pytest.param([(10, 50, 1), (30, 5, 2)], 30, 5, id="smaller hold"),
        pytest.param([(90, 50, 1)], 90, 10, id="hold beyond the credit"),
        pytest.param([(130, 5, 1)], 100, 0, id="use beyond the credit"),
        pytest.param([(30, 5, 1), (32, 5, 0, True)], 32, 0, id="final"),
        pytest.param([(30, 5, 1), (20, 0, 2, True)], 30, 0, id="final below the charge"),
        pytest.param([(30, 0, 1, True), (60, 5, 2)], 30, 0, id="after the final"),
    ],
)
def test_a_meter_charges_its_highest_reading_and_makes_no_debt(readings, charged, held):
    account = account_with(permanent(100))

    for reading in readings:
        meter = read(account, *reading)

    assert (meter.charged_milli, meter.held_milli) == (charged, held)
    assert standing(account) == (100 - charged - held, held, 0)


@pytest.mark.parametrize(("used", "final", "charged"), [(0, False, 130), (110, True, 110)])
def test_a_meter_catches_up_after_a_top_up_but_not_past_its_final_reading(used, final, charged):
    account = account_with(permanent(100))
    read(account, 130)
    give(account, permanent(100))

    assert read(account, used, final=final).charged_milli == charged


def test_a_meters_hold_lapses_15_minutes_after_its_last_reading():
    account = account_with(permanent(100))
    read(account, 0, hold=20)
    wait(account, 14 * MINUTE)
    read(account, 0, hold=20)

    wait(account, 14 * MINUTE)
    assert standing(account) == (80, 20, 0)

    wait(account, MINUTE)
    assert standing(account) == (100, 0, 0)


def test_time_that_a_meter_held_before_a_reset_is_charged_to_the_old_period():
    account = account_with(renewable(100))
    wait(account, DAY - MINUTE)
    read(account, 0, hold=20)
    wait(account, 2 * MINUTE)
    read(account, 0, hold=25)

    read(account, 25, final=True)

    assert free(account) == [95]
