"""One user's credit in one unit, and the few moves that every rule is made of."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from coinslot.billing_ledger.ledger.rules.charges import Charge
from coinslot.billing_ledger.ledger.rules.errors import TotalTooLarge
from coinslot.billing_ledger.ledger.rules.grants import Grant, Lot
from coinslot.billing_ledger.ledger.rules.journal import Book, Entry, EntryKind
from coinslot.billing_ledger.ledger.rules.limits import MAX_TOTAL_MILLI
from coinslot.billing_ledger.ledger.rules.unloaded import NOTHING, Unloaded


class AccountKey(NamedTuple):
    user_id: UUID
    unit: str


@dataclass(frozen=True, slots=True)
class Balance:
    unit: str
    available_milli: int = 0
    held_milli: int = 0
    debt_milli: int = 0
    resets_at: datetime | None = None
    expires_at: datetime | None = None
    # When time alone next changes this balance. Until then, a cached copy is right.
    due_at: datetime | None = None


class Account:
    """It takes the grants and charges that are in play, the oldest first, or their totals."""

    def __init__(
        self,
        key: AccountKey,
        now: datetime,
        grants: Iterable[Grant] = (),
        charges: Iterable[Charge] = (),
        unloaded: Unloaded = NOTHING,
    ) -> None:
        self.key = key
        self.now = now
        self.grants = {grant.id: grant for grant in grants}
        self.charges = {charge.id: charge for charge in charges}
        self.unloaded = unloaded
        self.entries: list[Entry] = []
        # Set on a merged guest's account as it is emptied, which is no reason to warn anyone.
        self.closed = False
        self._debts = {charge.id: charge for charge in self.charges.values() if charge.owed_milli}

    @property
    def available_milli(self) -> int:
        return self.unloaded.free_milli + sum(grant.free_milli for grant in self.grants.values())

    @property
    def debt_milli(self) -> int:
        return self.unloaded.debt_milli + sum(charge.owed_milli for charge in self._debts.values())

    @property
    def holds(self) -> list[Charge]:
        return [charge for charge in self.charges.values() if charge.earmarks]

    def balance(self) -> Balance:
        grants, holds = self.grants.values(), self.holds
        resets_at = _earliest(grant.renews_at for grant in grants if grant.amount_milli)
        expires_at = _earliest(grant.expires_at for grant in grants if grant.free_milli)
        lapses_at = [self.unloaded.holds_expire_at, *(hold.expires_at for hold in holds)]
        return Balance(
            unit=self.key.unit,
            available_milli=self.available_milli,
            held_milli=self.unloaded.held_milli + sum(hold.held_milli for hold in holds),
            debt_milli=self.debt_milli,
            resets_at=resets_at,
            expires_at=expires_at,
            due_at=_earliest([resets_at, expires_at, *lapses_at]),
        )

    def open(self, charge: Charge) -> Charge:
        self.charges[charge.id] = charge
        return charge

    def post(
        self,
        kind: EntryKind,
        source: Book,
        target: Book,
        amount_milli: int,
        *,
        lot: Lot | None = None,
        charge: Charge | None = None,
        reason: str = "",
    ) -> None:
        """Write an entry, and apply it. No other code changes what the user owns or owes."""
        if not amount_milli:
            return
        grant = self.grants[lot.grant_id] if lot else None
        subject = charge or grant
        entry = Entry(
            kind,
            source,
            target,
            amount_milli,
            grant_id=lot.grant_id if lot else None,
            cycle=lot.cycle if lot else None,
            charge_id=charge.id if charge else None,
            reason=reason or (subject.reason if subject else ""),
            reference=subject.reference if subject else "",
        )
        self.entries.append(entry)
        if grant:
            grant.free_milli += entry.change_in(Book.GRANT)
        if charge:
            taken_milli = entry.change_in(Book.CONSUMED) + entry.change_in(Book.ISSUED)
            charge.charged_milli += max(taken_milli, 0)
            charge.refunded_milli += max(-taken_milli, 0)
            charge.owed_milli -= entry.change_in(Book.DEBT)
            charge.waived_milli -= entry.change_in(Book.WAIVED)
            if charge.owed_milli:
                self._debts[charge.id] = charge

    def drain(self, wanted_milli: int) -> list[tuple[Lot, int]]:
        """Where this much would come from, in draining order, as far as there is free credit."""
        parts: list[tuple[Lot, int]] = []
        if wanted_milli <= 0:
            return parts
        # The sort is stable, so the oldest goes first on a tie.
        for grant in sorted(self.grants.values(), key=lambda grant: grant.draining_rank):
            if part_milli := min(grant.free_milli, wanted_milli):
                if part_milli == grant.free_milli and grant.id == self.unloaded.after_grant_id:
                    raise RuntimeError("The write draws more credit than was loaded for it.")
                parts.append((grant.lot, part_milli))
                wanted_milli -= part_milli
        return parts

    def set_aside(self, charge: Charge, wanted_milli: int) -> None:
        for lot, part_milli in self.drain(wanted_milli):
            self.grants[lot.grant_id].free_milli -= part_milli
            charge.earmarks[lot] = charge.earmarks.get(lot, 0) + part_milli

    def lapse_if_over(self, lot: Lot, amount_milli: int) -> None:
        """Write off credit that has just come back to an expired grant, a past period, or an
        allowance that has no room for it any more.
        """
        grant = self.grants[lot.grant_id]
        if grant.has_expired(self.now):
            self.post(EntryKind.EXPIRY, Book.GRANT, Book.LAPSED, amount_milli, lot=lot)
        elif lot != grant.lot:
            self.post(EntryKind.RESET, Book.GRANT, Book.LAPSED, amount_milli, lot=lot)
        elif over_milli := min(amount_milli, grant.excess_milli):
            grant.excess_milli -= over_milli
            self.post(EntryKind.RESET, Book.GRANT, Book.LAPSED, over_milli, lot=lot)

    def unmark(self, charge: Charge, lot: Lot, most_milli: int) -> int:
        """Free up to this much of what a charge holds in a lot, and say how much that was."""
        part_milli = min(charge.earmarks.get(lot, 0), most_milli)
        if part_milli:
            self.grants[lot.grant_id].free_milli += part_milli
            charge.earmarks[lot] -= part_milli
            if not charge.earmarks[lot]:
                del charge.earmarks[lot]
        return part_milli

    def release(self, charge: Charge, keep_milli: int = 0) -> None:
        """Give back what a charge holds beyond `keep_milli`, the last set aside first."""
        surplus_milli = max(charge.held_milli - keep_milli, 0)
        for lot in reversed(list(charge.earmarks)):
            part_milli = self.unmark(charge, lot, surplus_milli)
            self.lapse_if_over(lot, part_milli)
            surplus_milli -= part_milli

    def repay(self) -> None:
        """Pay debt from free credit, the oldest charge first. An account never keeps both."""
        if self.unloaded.debt_milli and self.available_milli:
            raise RuntimeError("The write frees credit, and the debts were not loaded for it.")
        for charge in self._debts.values():
            if not self.available_milli:
                return
            for lot, part_milli in self.drain(charge.owed_milli):
                self.post(
                    EntryKind.REPAYMENT, Book.GRANT, Book.DEBT, part_milli, lot=lot, charge=charge
                )

    def check_totals(self) -> None:
        balance = self.balance()
        if max(balance.available_milli + balance.held_milli, balance.debt_milli) > MAX_TOTAL_MILLI:
            raise TotalTooLarge(MAX_TOTAL_MILLI, "thousandths of credit or debt")


def _earliest(moments: Iterable[datetime | None]) -> datetime | None:
    return min(filter(None, moments), default=None)
