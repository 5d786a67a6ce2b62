"""Whether the entries of one transaction took a balance down to a threshold.

The balance here is what the user owns: free and held credit, less debt. A hold writes no entry and
leaves it unchanged, so placing and releasing holds crosses nothing. Both ends of a fall are known
under the account's lock, so no flag is stored, and a balance that is back above can cross again.
"""

from typing import NamedTuple

from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.journal import Book, Entry, EntryKind


class Fall(NamedTuple):
    from_milli: int
    to_milli: int

    def crosses(self, threshold_milli: int) -> bool:
        return self.from_milli > threshold_milli >= self.to_milli


def fall(account: Account) -> Fall:
    balance = account.balance()
    left_milli = balance.available_milli + balance.held_milli - balance.debt_milli
    charges = (e for e in account.entries if e.kind in (EntryKind.USAGE, EntryKind.CLAWBACK))
    at_start_milli = left_milli - sum(map(_change, account.entries))
    # Higher than the start if an allowance renewed in this transaction, before it was charged.
    uncharged_milli = left_milli - sum(map(_change, charges))
    return Fall(max(at_start_milli, uncharged_milli), left_milli)


def _change(entry: Entry) -> int:
    return entry.change_in(Book.GRANT) + entry.change_in(Book.DEBT)
