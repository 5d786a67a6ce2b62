"""LedgerService: the ledger as other services call it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from google.protobuf.message import Message

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.billing_ledger.ledger import audit, idempotency, operations
from coinslot.billing_ledger.ledger.balances import Balances
from coinslot.billing_ledger.ledger.idempotency import R, Write, caller_key
from coinslot.billing_ledger.ledger.messages import balance_message
from coinslot.billing_ledger.ledger.readings import record_all
from coinslot.billing_ledger.ledger.rules import spending
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.billing_ledger.ledger.rules.spending import Reading
from coinslot.billing_ledger.ledger.spend_batches import SpendBatches
from coinslot.billing_ledger.ledger.spends import Capture, Debit, Hold, Release, Spend
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.user_shares import work_for
from coinslot.chassis.errors import AccountSuspended
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment

_KINDS = {pb.GrantKind.Value(f"GRANT_KIND_{kind.name}"): kind for kind in GrantKind}
PERIODS = {pb.Period.Value(f"PERIOD_{period.name}"): period for period in Period}


@dataclass(frozen=True)
class LedgerRpc:
    database: Database
    catalog: Catalog
    clock: Clock
    balances: Balances
    spends: SpendBatches

    async def get_balances(self, request: pb.GetBalancesRequest, _: Call) -> pb.GetBalancesResponse:
        return pb.GetBalancesResponse(balances=await self._balances(request.user_id, request.unit))

    async def check_credit(self, request: pb.CheckCreditRequest, _: Call) -> pb.CheckCreditResponse:
        user_id, unit = self._account(request)
        if user_id in self.spends.suspended:
            raise AccountSuspended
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
            await operations.require_not_deleted(tx, key.user_id)
            balance = await operations.grant_credit(tx, now, key, grant)
            return pb.GrantCreditResponse(grant_id=str(grant.id), balance=balance_message(balance))

        return await self._once(request, pb.GrantCreditResponse, work)

    async def place_hold(self, request: pb.PlaceHoldRequest, _: Call) -> pb.PlaceHoldResponse:
        return await self.spends.do(Hold(request, self.catalog.unit_named(request.unit)))

    async def capture_hold(self, request: pb.CaptureHoldRequest, _: Call) -> pb.CaptureHoldResponse:
        return await self.spends.do(Capture(request))

    async def release_hold(self, request: pb.ReleaseHoldRequest, _: Call) -> pb.ReleaseHoldResponse:
        return await self.spends.do(Release(request))

    async def debit(self, request: pb.DebitRequest, _: Call) -> pb.DebitResponse:
        return await self.spends.do(Debit(request, self.catalog.unit_named(request.unit)))

    async def try_spends(self, request: pb.TrySpendsRequest, _: Call) -> pb.TrySpendsResponse:
        reply = pb.TrySpendsResponse()
        outcomes = await self.spends.try_all([self._spend(asked) for asked in request.spends])
        for asked, outcome in zip(request.spends, outcomes, strict=True):
            result = reply.results.add()
            if isinstance(outcome, Message):
                getattr(result, str(asked.WhichOneof("request"))).CopyFrom(outcome)
        return reply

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
                hold_ttl=timedelta(seconds=reading.hold_seconds) or spending.METER_HOLD_TTL,
                opens=reading.opens,
                least_hold_milli=reading.least_hold_milli,
            )
            for reading in request.readings
        ]
        if not request.skip_locked:
            work_for({reading.account.user_id for reading in readings})
        async with self.database.transaction() as tx:
            states = await record_all(
                tx, self.clock.now(), readings, skip_locked=request.skip_locked
            )
        return pb.RecordReadingsResponse(meters=states)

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

    def _spend(self, asked: pb.Spend) -> Spend[Any]:
        match asked.WhichOneof("request"):
            case "hold":
                return Hold(asked.hold, self.catalog.unit_named(asked.hold.unit))
            case "capture":
                return Capture(asked.capture)
            case "release":
                return Release(asked.release)
            case _:
                return Debit(asked.debit, self.catalog.unit_named(asked.debit.unit))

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
    ) -> R:
        write = Write.of(UUID(request.user_id), caller_key(request), request)
        async with self.database.transaction() as tx:
            now = self.clock.now()
            return await idempotency.once(tx, now, write, reply_type, lambda: work(tx, now))
