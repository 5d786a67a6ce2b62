"""Empties a merged guest's account into the account that they joined.

The guest's grants and charges stay where they are, so a later capture, refund or clawback works on
them as ever. Whatever that leaves in the guest's account is transferred in the same way.
"""

from collections.abc import Container

from coinslot.billing_ledger.ledger.rules import allowances
from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.charges import Charge, ChargeKind
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.ledger.rules.journal import Book, EntryKind

# The reason of a grant that paid a guest's debt at the account's expense. If the charge is later
# refunded, the credit returns to this grant, and so goes back to the account.
DEBT_COVERED = "guest_debt"


def transfer(guest: Account, account: Account, purchase_ids: Container[str]) -> None:
    """Move debt, and the free credit of these purchases. All other free credit lapses."""
    guest.closed = True
    allowances.declare(guest, ())
    for grant in [grant for grant in guest.grants.values() if not grant.allowance]:
        grant.renews_at = None
        if grant.reference in purchase_ids or grant.reason == DEBT_COVERED:
            _move_credit(guest, account, grant)
        else:
            guest.post(EntryKind.EXPIRY, Book.GRANT, Book.LAPSED, grant.free_milli, lot=grant.lot)
    for charge in guest.charges.values():
        if charge.owed_milli:
            _move_debt(guest, account, charge)
    account.repay()


def _move_credit(guest: Account, account: Account, grant: Grant) -> None:
    if amount_milli := grant.free_milli:
        guest.post(EntryKind.TRANSFER, Book.GRANT, Book.TRANSIT, amount_milli, lot=grant.lot)
        _receive(account, amount_milli, grant.reason, grant.reference)


def _move_debt(guest: Account, account: Account, charge: Charge) -> None:
    owed_milli = charge.owed_milli
    _repay(guest, charge, _receive(guest, owed_milli, DEBT_COVERED, charge.reference))
    # Of the kinds of charge, only a clawback can't be refunded and is not counted as usage.
    debt = account.open(Charge(ChargeKind.CLAWBACK, charge.reason, charge.reference, ended=True))
    account.post(EntryKind.TRANSFER, Book.DEBT, Book.TRANSIT, owed_milli, charge=debt)
    # A refunded pack is paid back from its own credit first. If an allowance paid, the user would
    # have turned credit that lapses into credit that doesn't.
    for grant in account.grants.values():
        if debt.reference and grant.reference == debt.reference:
            _repay(account, debt, grant)


def _receive(account: Account, amount_milli: int, reason: str, reference: str) -> Grant:
    grant = Grant(GrantKind.PERMANENT, amount_milli, reason=reason, reference=reference)
    account.grants[grant.id] = grant
    account.post(EntryKind.TRANSFER, Book.TRANSIT, Book.GRANT, amount_milli, lot=grant.lot)
    return grant


def _repay(account: Account, charge: Charge, grant: Grant) -> None:
    paid_milli = min(charge.owed_milli, grant.free_milli)
    account.post(
        EntryKind.REPAYMENT, Book.GRANT, Book.DEBT, paid_milli, lot=grant.lot, charge=charge
    )
