"""Applies a batch of meters' readings, and says where each meter then stands."""

from collections.abc import Sequence
from datetime import datetime

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.billing_ledger.ledger import locks, store
from coinslot.billing_ledger.ledger.loading import Needs
from coinslot.billing_ledger.ledger.rules import spending
from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.billing_ledger.ledger.rules.errors import NoSuch
from coinslot.billing_ledger.ledger.rules.opening import Obstacle, obstacle_to
from coinslot.billing_ledger.ledger.rules.spending import Reading
from coinslot.chassis.db.database import Transaction


async def record_all(
    tx: Transaction, now: datetime, readings: Sequence[Reading], *, skip_locked: bool = False
) -> list[pb.MeterState]:
    owners = {reading.meter_id: reading.account for reading in readings}
    for reading in readings:
        if reading.account != owners[reading.meter_id]:
            raise NoSuch("meter", reading.meter_id)
    keys = set(owners.values())
    if skip_locked:
        keys = await locks.lock_or_skip(tx, keys)
    else:
        await locks.lock(tx, keys, locks.CALL_WAIT_SECONDS)
    if not keys:
        return [_record(None, reading) for reading in readings]

    def draw_milli(account: Account) -> int:
        theirs = (reading for reading in readings if reading.account == account.key)
        return sum(spending.most_drawn_milli(account, reading) for reading in theirs)

    async with store.locked(tx, now, keys, Needs(owners, draw_milli=draw_milli)) as accounts:
        return [_record(accounts.get(reading.account), reading) for reading in readings]


def _record(account: Account | None, reading: Reading) -> pb.MeterState:
    state = pb.MeterState(meter_id=str(reading.meter_id))
    if account is None:
        state.outcome = pb.READING_OUTCOME_LOCKED
    elif obstacle := obstacle_to(account, reading):
        state.outcome = pb.ReadingOutcome.Value(f"READING_OUTCOME_{obstacle.name}")
        if obstacle is Obstacle.SHORT:
            refusal = spending.shortfall(account.balance(), reading.least_hold_milli)
            state.shortfall.CopyFrom(pb.Shortfall(detail=refusal.detail, facts=refusal.facts))
    else:
        meter = spending.record(account, reading)
        state.outcome = pb.READING_OUTCOME_RECORDED
        state.charged_milli = meter.charged_milli - meter.waived_milli
        state.held_milli, state.available_milli = meter.held_milli, account.available_milli
    return state
