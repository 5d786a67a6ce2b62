"""LedgerService: the ledger as other services call it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.billing_ledger.ledger import audit, idempotency, operations, store
from coinslot.billing_ledger.ledger.balances import Balances
from coinslot.billing_ledger.ledger.debits import Debit, Debits
from coinslot.billing_ledger.ledger.idempotency import R
from coinslot.billing_ledger.ledger.rules import spending
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.billing_ledger.ledger.rules.spending import Reading
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment, timestamp

DEFAULT_HOLD_TTL_SECONDS = 3600

_KINDS = {pb.GrantKind.Value(f"GRANT_KIND_{kind.name}"): kind for kind in GrantKind}
PERIODS = {pb.Period.Value(f"PERIOD_{period.name}"): period for period in Period}


@dataclass(frozen=True)
class LedgerRpc:
    database: Database
    catalog: Catalog
    clock: Clock
    balances: Balances
    debits: Debits

    async def get_balances(self, request: pb.GetBalancesRequest, _: Call) -> pb.GetBalancesResponse:
        return pb.GetBalancesResponse(balances=await self._balances(request.user_id, request.unit))

    async def check_credit(self, request: pb.CheckCreditRequest, _: Call) -> pb.CheckCreditResponse:
        user_id, unit = self._account(request)
        [balance] = await self.balances.read(user_id, [unit])
        spending.require(balance, request.amount_milli)
        return pb.CheckCreditResponse(balance=balance_message(balance))

    async def grant_credit(self, request: pb.GrantCreditRequest, _: Call) -> pb.GrantCreditResponse:
        key = self._account(request)
        grant = Grant(
            _KINDS[request.kind],
            request.amount_milli,
            expires_at=moment(request, "expires_at"),
            period=PERIODS.get(request.period),
            anchor=moment(request, "anchor"),
            reason=request.reason,
            reference=request.reference,
        )

        async def work(tx: Transaction, now: datetime) -> pb.GrantCreditResponse:
            balance = await operations.grant_credit(tx, now, key, grant)
            return pb.GrantCreditResponse(grant_id=str(grant.id), balance=balance_message(balance))

        return await self._once(request, pb.GrantCreditResponse, work)

    async def place_hold(self, request: pb.PlaceHoldRequest, _: Call) -> pb.PlaceHoldResponse:
        key, lenient = self._account(request), request.lenient
        # A repeat is the same request even if the user's terms have changed since the first.
        request.ClearField("lenient")

        async def work(tx: Transaction, now: datetime) -> pb.PlaceHoldResponse:
            hold, balance = await operations.place_hold(
                tx,
                now,
                key,
                request.amount_milli,
                ttl=timedelta(seconds=request.ttl_seconds or DEFAULT_HOLD_TTL_SECONDS),
                reason=request.reason,
                reference=request.reference,
                lenient=lenient,
            )
            return pb.PlaceHoldResponse(
                short_milli=request.amount_milli - hold.held_milli,
                hold_id=str(hold.id),
                expires_at=timestamp(hold.expires_at),
                balance=balance_message(balance),
            )

        return await self._once(request, pb.PlaceHoldResponse, work)

    async def capture_hold(self, request: pb.CaptureHoldRequest, _: Call) -> pb.CaptureHoldResponse:
        user_id, hold_id = UUID(request.user_id), UUID(request.hold_id)

        async def work(tx: Transaction, now: datetime) -> pb.CaptureHoldResponse:
            balance = await operations.end_hold(tx, now, user_id, hold_id, request.amount_milli)
            return pb.CaptureHoldResponse(balance=balance_message(balance))

        return await self._once(request, pb.CaptureHoldResponse, work, f"capture:{hold_id}")

    async def release_hold(self, request: pb.ReleaseHoldRequest, _: Call) -> pb.ReleaseHoldResponse:
        user_id, hold_id = UUID(request.user_id), UUID(request.hold_id)

        async def work(tx: Transaction, now: datetime) -> pb.ReleaseHoldResponse:
            balance = await operations.end_hold(tx, now, user_id, hold_id, cost_milli=0)
            return pb.ReleaseHoldResponse(balance=balance_message(balance))

        return await self._once(request, pb.ReleaseHoldResponse, work, f"release:{hold_id}")

    async def debit(self, request: pb.DebitRequest, _: Call) -> pb.DebitResponse:
        key = self._account(request)

        def take(account: Account) -> pb.DebitResponse:
            charge = spending.debit(
                account,
                request.amount_milli,
                allow_debt=request.allow_debt,
                reason=request.reason,
                reference=request.reference,
            )
            balance = balance_message(account.balance())
            return pb.DebitResponse(charge_id=str(charge.id), balance=balance)

        async def alone(tx: Transaction, now: datetime) -> pb.DebitResponse:
            async with store.account(tx, now, key) as account:
                return take(account)

        reply = await self.debits.together.do(Debit(_write(request), key, take))
        if isinstance(reply, pb.DebitResponse):
            return reply
        return await self._once(request, pb.DebitResponse, alone)

    async def record_readings(
        self, request: pb.RecordReadingsRequest, _: Call
    ) -> pb.RecordReadingsResponse:
        readings = [
            Reading(
                meter_id=UUID(reading.meter_id),
                account=self._account(reading),
                used_milli=reading.used_milli,
                hold_milli=reading.hold_milli,
                sequence=reading.sequence,
                final=reading.final,
                reason=reading.reason,
                lenient=reading.lenient,
            )
            for reading in request.readings
        ]
        async with self.database.transaction() as tx:
            states = await operations.record_readings(tx, self.clock.now(), readings)
        return pb.RecordReadingsResponse(
            meters=(
                pb.MeterState(
                    meter_id=str(state.meter_id),
                    charged_milli=state.charged_milli,
                    held_milli=state.held_milli,
                    available_milli=state.available_milli,
                )
                for state in states
            )
        )

    async def refund(self, request: pb.RefundRequest, _: Call) -> pb.RefundResponse:
        user_id, charge_id = UUID(request.user_id), UUID(request.charge_id)
        amount_milli = request.amount_milli if request.HasField("amount_milli") else None

        async def work(tx: Transaction, now: datetime) -> pb.RefundResponse:
            refunded_milli, balance = await operations.refund(
                tx, now, user_id, charge_id, amount_milli, request.reason
            )
            return pb.RefundResponse(
                refunded_milli=refunded_milli, balance=balance_message(balance)
            )

        return await self._once(request, pb.RefundResponse, work)

    async def claw_back(self, request: pb.ClawBackRequest, _: Call) -> pb.ClawBackResponse:
        user_id, grant_id = UUID(request.user_id), UUID(request.grant_id)

        async def work(tx: Transaction, now: datetime) -> pb.ClawBackResponse:
            balance = await operations.claw_back(
                tx, now, user_id, grant_id, request.total_milli, request.reason
            )
            return pb.ClawBackResponse(balance=balance_message(balance))

        return await self._once(request, pb.ClawBackResponse, work)

    async def rebuild_balances(
        self, request: pb.RebuildBalancesRequest, _: Call
    ) -> pb.RebuildBalancesResponse:
        async with self.database.transaction() as tx:
            corrected = await audit.rebuild(tx, UUID(request.user_id))
        return pb.RebuildBalancesResponse(
            corrected=corrected, balances=await self._balances(request.user_id)
        )

    def _account(self, request: Any) -> AccountKey:
        return AccountKey(UUID(request.user_id), self.catalog.unit_named(request.unit))

    async def _balances(self, user_id: str, unit: str = "") -> list[pb.Balance]:
        units = [self.catalog.unit_named(unit)] if unit.strip() else list(self.catalog.units)
        found = await self.balances.read(UUID(user_id), units)
        return [balance_message(balance) for balance in found]

    async def _once(
        self,
        request: Any,
        reply_type: type[R],
        work: Callable[[Transaction, datetime], Awaitable[R]],
        key: str | None = None,
    ) -> R:
        write = _write(request, key)
        async with self.database.transaction() as tx:
            now = self.clock.now()
            return await idempotency.once(tx, now, write, reply_type, lambda: work(tx, now))


def _write(request: Any, key: str | None = None) -> idempotency.Write:
    # The prefix keeps a caller's keys apart from those that are made of a hold's id.
    key = key or f"key:{request.idempotency_key}"
    return idempotency.Write.of(UUID(request.user_id), key, request)


def balance_message(balance: Balance) -> pb.Balance:
    return pb.Balance(
        unit=balance.unit,
        available_milli=balance.available_milli,
        held_milli=balance.held_milli,
        debt_milli=balance.debt_milli,
        resets_at=timestamp(balance.resets_at),
    )
