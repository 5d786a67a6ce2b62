"""Accounts for the tests of the pure rules."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from uuid import uuid4

from coinslot.billing_ledger.ledger.rules import granting
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind, Lot
from coinslot.billing_ledger.ledger.rules.journal import Book
from coinslot.billing_ledger.ledger.rules.periods import Period

START = datetime(2099, 1, 1, tzinfo=UTC)
DAY = timedelta(days=1)
MONTH = 30 * DAY


def permanent(amount):
    return Grant(GrantKind.PERMANENT, amount)


def expiring(amount, days=1):
    return Grant(GrantKind.EXPIRING, amount, expires_at=START + days * DAY)


def renewable(amount, period=Period.DAY, **terms):
    return Grant(GrantKind.RENEWABLE, amount, period=period, **terms)


def accumulating(amount, **terms):
    return Grant(GrantKind.ACCUMULATING, amount, period=Period.DAY, **terms)


def account_with(*grants):
    account = Account(AccountKey(uuid4(), "pages"), START)
    for grant in grants:
        granting.give(account, grant)
    return account


def wait(account, span):
    granting.settle(account, account.now + span)


def standing(account):
    """Available, held and owed, once the journal is seen to agree."""
    balance = account.balance()
    assert moved(account, Book.GRANT) == balance.available_milli + balance.held_milli
    assert moved(account, Book.DEBT) == -balance.debt_milli
    return balance.available_milli, balance.held_milli, balance.debt_milli


def moved(account, book):
    return sum(entry.change_in(book) for entry in account.entries)


def free(account):
    return [grant.free_milli for grant in account.grants.values()]


def draws(account, charge_id):
    drawn = Counter()
    for entry in account.entries:
        if charge_id and entry.charge_id == charge_id and entry.grant_id:
            drawn[Lot(entry.grant_id, entry.cycle)] -= entry.change_in(Book.GRANT)
    return drawn
