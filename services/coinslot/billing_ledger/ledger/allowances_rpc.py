"""AllowanceService: how the entitlement service keeps allowances in step."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC
from uuid import UUID

from coinslot.api.ledger.v1 import allowances_pb2 as pb
from coinslot.billing_ledger.ledger import allowances
from coinslot.billing_ledger.ledger.balances import PendingCredit
from coinslot.billing_ledger.ledger.ledger_rpc import PERIODS
from coinslot.billing_ledger.ledger.messages import balance_message
from coinslot.billing_ledger.ledger.persons import Person
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.billing_ledger.ledger.rules.allowances import Allowance, EarlierAmount, Renewal
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.user_shares import work_for
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment, timestamp


@dataclass(frozen=True)
class AllowanceRpc:
    database: Database
    clock: Clock
    pending_credit: PendingCredit | None = None

    async def set_allowances(
        self, request: pb.SetAllowancesRequest, _: Call
    ) -> pb.SetAllowancesResponse:
        newest_last = sorted(request.users, key=lambda user: user.version)
        wanted = {UUID(user.user_id): _declaration(user) for user in newest_last}
        work_for(wanted)
        async with self.database.transaction() as tx:
            skipped = await allowances.declare(
                tx, self.clock.now(), wanted, skip_locked=request.skip_locked
            )
        return pb.SetAllowancesResponse(skipped_user_ids=map(str, skipped))

    async def get_usage(self, request: pb.GetUsageRequest, _: Call) -> pb.GetUsageResponse:
        work_for(set(map(UUID, request.user_ids)))
        # One user's usage is their own view of their balance. Many users' is a report.
        if self.pending_credit and len(request.user_ids) == 1:
            await self.pending_credit.process_pending(UUID(request.user_ids[0]))
        keys = dict.fromkeys(
            AccountKey(UUID(user_id), unit)
            for user_id in request.user_ids
            for unit in request.units
        )
        async with self.database.transaction() as tx:
            found = await allowances.usage(tx, self.clock.now(), keys)
        return pb.GetUsageResponse(accounts=map(_usage, found))


def _declaration(user: pb.UserAllowances) -> allowances.Declaration:
    if len({(item.unit, item.name) for item in user.allowances}) < len(user.allowances):
        raise Invalid("allowances must not repeat a name within a unit.", field="allowances")
    by_unit = defaultdict(list)
    for item in user.allowances:
        by_unit[item.unit].append(_allowance(item))
    return allowances.Declaration(
        user.version, by_unit, Person(list(user.person_keys), user.had_trial)
    )


def _allowance(item: pb.Allowance) -> Allowance:
    renewed_at = moment(item, "renewed_at")
    return Allowance(
        item.name,
        item.amount_milli,
        PERIODS[item.period],
        item.drains_first,
        Renewal(item.subscription_id, renewed_at, item.cuts_short) if renewed_at else None,
        moment(item, "paid_through"),
        [EarlierAmount(e.amount_milli, e.until.ToDatetime(UTC)) for e in item.earlier_amounts],
    )


def _usage(usage: allowances.Usage) -> pb.AccountUsage:
    return pb.AccountUsage(
        user_id=str(usage.user_id),
        balance=balance_message(usage.balance),
        used_milli=usage.used_milli,
        allowances=(
            pb.AllowanceUsage(
                name=grant.allowance,
                amount_milli=grant.amount_milli,
                used_milli=used_milli,
                remaining_milli=grant.free_milli,
                resets_at=timestamp(grant.renews_at),
            )
            for grant, used_milli in usage.allowances
        ),
    )
