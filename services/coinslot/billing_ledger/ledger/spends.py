"""The writes that a team's server makes all day: holds, captures, releases and debits.

Each works on an account that is already locked, and refuses before it changes anything. So one
refusal leaves the other spends of a batch sound.
"""

from abc import ABC, abstractmethod
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Generic
from uuid import UUID

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.billing_ledger.ledger.idempotency import R, Receipts, Write, caller_key
from coinslot.billing_ledger.ledger.messages import balance_message
from coinslot.billing_ledger.ledger.rules import spending
from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.charges import Charge
from coinslot.billing_ledger.ledger.rules.errors import HoldReleased, UserDeleted
from coinslot.chassis.errors import AccountSuspended, KeyReused
from coinslot.chassis.rpc.wire import timestamp

DEFAULT_HOLD_TTL_SECONDS = 3600


@dataclass(frozen=True, slots=True)
class BarredUsers:
    deleted: Container[UUID]
    suspended: Container[UUID]

    def require_existing(self, user_id: UUID) -> None:
        if user_id in self.deleted:
            raise UserDeleted(user_id)

    def require_active(self, user_id: UUID) -> None:
        self.require_existing(user_id)
        if user_id in self.suspended:
            raise AccountSuspended


class Spend(ABC, Generic[R]):
    user_id: UUID
    # The key of its receipt.
    key: str
    # A spend finds its account by one of these two.
    unit: str | None = None
    hold_id: UUID | None = None

    def repeated_hold(self, receipts: Receipts) -> UUID | None:
        """The hold that an earlier call with this key placed."""
        return None

    def most_drawn_milli(self, account: Account) -> int:
        """The most free credit that `apply` takes."""
        return 0

    @abstractmethod
    def apply(self, account: Account, receipts: Receipts, barred: BarredUsers) -> R: ...


class Hold(Spend[pb.PlaceHoldResponse]):
    def __init__(self, request: pb.PlaceHoldRequest, unit: str) -> None:
        self.user_id, self.unit, self.key = UUID(request.user_id), unit, caller_key(request)
        self._request, self._lenient = request, request.lenient
        self._ttl = timedelta(seconds=request.ttl_seconds or DEFAULT_HOLD_TTL_SECONDS)
        # A repeat is the same request even if the user's terms have changed since the first.
        request.ClearField("lenient")
        self._write = Write.of(self.user_id, self.key, request)

    def repeated_hold(self, receipts: Receipts) -> UUID | None:
        with suppress(KeyReused):
            if first := receipts.replay(self._write, pb.PlaceHoldResponse):
                return UUID(first.hold_id)
        return None

    def most_drawn_milli(self, account: Account) -> int:
        return _unless_refused(account, self._request.amount_milli, takes_less=self._lenient)

    def apply(
        self, account: Account, receipts: Receipts, barred: BarredUsers
    ) -> pb.PlaceHoldResponse:
        if first := receipts.replay(self._write, pb.PlaceHoldResponse):
            return self._repeat(first, account, receipts, barred)
        barred.require_active(self.user_id)
        hold = spending.place_hold(
            account,
            self._request.amount_milli,
            self._ttl,
            reason=self._request.reason,
            reference=self._request.reference,
            lenient=self._lenient,
        )
        return receipts.keep(self._write, _placed(account, hold))

    def _repeat(
        self, first: pb.PlaceHoldResponse, account: Account, receipts: Receipts, barred: BarredUsers
    ) -> pb.PlaceHoldResponse:
        """A caller starts work on any success, so a success must mean that the work is paid for."""
        hold = spending.find_hold(account, UUID(first.hold_id))
        # A capture of nothing differs from a release only by its receipt.
        captured = hold.charged_milli or receipts.has(self.user_id, capture_key(hold.id))
        if hold.ended and not captured:
            raise HoldReleased(hold.id)
        if spending.has_lapsed(account, hold):
            barred.require_active(self.user_id)
            # The hold keeps its id, so it can still be captured only once.
            spending.fill_hold(
                account, hold, self._request.amount_milli, self._ttl, lenient=self._lenient
            )
            return _placed(account, hold)
        first.replayed, first.state = True, "captured" if hold.ended else "held"
        first.MergeFrom(pb.PlaceHoldResponse(expires_at=timestamp(hold.expires_at)))
        return first


class Capture(Spend[pb.CaptureHoldResponse]):
    hold_id: UUID

    def __init__(self, request: pb.CaptureHoldRequest) -> None:
        self.user_id, self.hold_id = UUID(request.user_id), UUID(request.hold_id)
        self.key, self._request = capture_key(self.hold_id), request

    def most_drawn_milli(self, account: Account) -> int:
        hold = account.charges.get(self.hold_id)
        return hold.asked_milli if hold and self._request.whole_hold else self._request.amount_milli

    def apply(self, account: Account, receipts: Receipts, _: BarredUsers) -> pb.CaptureHoldResponse:
        request, hold = self._request, spending.find_hold(account, self.hold_id)
        cost_milli = hold.asked_milli if request.whole_hold else request.amount_milli
        # A repeat is the same request if it charges the same amount, however it names that amount.
        plain = pb.CaptureHoldRequest(
            user_id=request.user_id, hold_id=request.hold_id, amount_milli=cost_milli
        )
        write = Write.of(self.user_id, self.key, plain)
        if request.within_hold:
            spending.require_within(hold, cost_milli)
        if first := receipts.replay(write, pb.CaptureHoldResponse):
            first.charged_milli = cost_milli
            return first
        spending.end_hold(account, hold.id, cost_milli)
        balance = balance_message(account.balance())
        return receipts.keep(
            write, pb.CaptureHoldResponse(balance=balance, charged_milli=cost_milli)
        )


class Release(Spend[pb.ReleaseHoldResponse]):
    hold_id: UUID

    def __init__(self, request: pb.ReleaseHoldRequest) -> None:
        self.user_id, self.hold_id = UUID(request.user_id), UUID(request.hold_id)
        self.key = f"release:{self.hold_id}"
        self._write = Write.of(self.user_id, self.key, request)

    def apply(self, account: Account, receipts: Receipts, _: BarredUsers) -> pb.ReleaseHoldResponse:
        if first := receipts.replay(self._write, pb.ReleaseHoldResponse):
            return first
        spending.end_hold(account, self.hold_id, cost_milli=0)
        balance = balance_message(account.balance())
        return receipts.keep(self._write, pb.ReleaseHoldResponse(balance=balance))


class Debit(Spend[pb.DebitResponse]):
    def __init__(self, request: pb.DebitRequest, unit: str) -> None:
        self.user_id, self.unit, self.key = UUID(request.user_id), unit, caller_key(request)
        self._request, self._lenient = request, request.lenient
        # As for a hold, the user's terms are no part of the request.
        request.ClearField("lenient")
        self._write = Write.of(self.user_id, self.key, request)

    def most_drawn_milli(self, account: Account) -> int:
        takes_less = self._lenient or self._request.allow_debt
        return _unless_refused(account, self._request.amount_milli, takes_less=takes_less)

    def apply(self, account: Account, receipts: Receipts, barred: BarredUsers) -> pb.DebitResponse:
        if first := receipts.replay(self._write, pb.DebitResponse):
            return first
        barred.require_existing(self.user_id)
        charge = spending.debit(
            account,
            self._request.amount_milli,
            allow_debt=self._request.allow_debt,
            lenient=self._lenient,
            reason=self._request.reason,
            reference=self._request.reference,
        )
        reply = pb.DebitResponse(
            charge_id=str(charge.id),
            balance=balance_message(account.balance()),
            short_milli=charge.waived_milli,
        )
        return receipts.keep(self._write, reply)


def capture_key(hold_id: UUID) -> str:
    return f"capture:{hold_id}"


def _unless_refused(account: Account, amount_milli: int, *, takes_less: bool) -> int:
    """Held credit counts, because an earlier spend of the batch may release it."""
    balance = account.balance()
    may_be_covered = amount_milli <= balance.available_milli + balance.held_milli
    return amount_milli if may_be_covered or takes_less else 0


def _placed(account: Account, hold: Charge) -> pb.PlaceHoldResponse:
    return pb.PlaceHoldResponse(
        hold_id=str(hold.id),
        state="held",
        expires_at=timestamp(hold.expires_at),
        short_milli=hold.asked_milli - hold.held_milli,
        balance=balance_message(account.balance()),
    )
