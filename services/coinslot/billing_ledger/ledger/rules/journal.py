"""A journal entry moves an amount from one book to another, so the books always balance."""

from dataclasses import dataclass
from enum import StrEnum
from uuid import UUID


class Book(StrEnum):
    # The user's: one for each grant, and one for each charge that was not covered.
    GRANT = "grant"
    DEBT = "debt"
    # The system's. They exist only in the journal, so they have no row to contend on.
    ISSUED = "issued"
    CONSUMED = "consumed"
    LAPSED = "lapsed"
    WAIVED = "waived"
    # Between a guest and the account that they merged into. Over the two, it sums to zero.
    TRANSIT = "transit"


class EntryKind(StrEnum):
    GRANT = "grant"
    USAGE = "usage"
    RESET = "reset"
    EXPIRY = "expiry"
    REFUND = "refund"
    CLAWBACK = "clawback"
    REPAYMENT = "repayment"
    TRANSFER = "transfer"


@dataclass(frozen=True, slots=True)
class Entry:
    kind: EntryKind
    source: Book
    target: Book
    amount_milli: int
    grant_id: UUID | None
    cycle: int | None
    charge_id: UUID | None
    reason: str
    reference: str

    def change_in(self, book: Book) -> int:
        return self.amount_milli * ((self.target == book) - (self.source == book))
