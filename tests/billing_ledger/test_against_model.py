"""Random lives of an account, through gRPC and PostgreSQL, each step checked against the model."""

import asyncio
from collections import Counter
from datetime import timedelta
from uuid import UUID, uuid4

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    Bundle,
    RuleBasedStateMachine,
    initialize,
    invariant,
    multiple,
    rule,
    run_state_machine_as_test,
)

from coinslot.billing_ledger.ledger import loading
from coinslot.chassis.errors import Conflict, PaymentRequired
from tests.billing_ledger.client import Client
from tests.billing_ledger.model import ORDER, Model

SIZES = st.integers(1, 12)
DAYS = st.integers(1, 9)
TERMS = {
    "kind": st.sampled_from(ORDER),
    "size": SIZES,
    "days": DAYS,
    "ends": st.booleans(),
    "period": st.sampled_from(["day", "week"]),
}


class AccountLife(RuleBasedStateMachine):
    packs, holds, charges = Bundle("packs"), Bundle("holds"), Bundle("charges")

    def __init__(self, stack, loop):
        super().__init__()
        self.stack, self.loop = stack, loop
        self.model = Model()
        self.client = self.run(self.connect())
        self.ids = {}
        self.meters = {}
        self.version = 0

    async def connect(self):
        return Client(self.stack)

    async def advance(self, days):
        self.stack.clock.advance(days=days)

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def refused(self, error, work):
        with pytest.raises(error):
            self.run(work)
        return multiple()

    def new_claim(self, its_id):
        claim = self.model.claim()
        self.ids[claim] = its_id
        return claim

    @initialize(target=packs, **TERMS)
    def start_with_credit(self, **terms):
        return self.grant(**terms)

    @rule(target=packs, **TERMS)
    def grant(self, kind, size, days, ends, period):
        periodic = kind in ("renewable", "accumulating")
        period = period if periodic else None
        days = days if kind == "expiring" or (periodic and ends) else None
        purse = self.model.grant(kind, size, days, {"day": 1, "week": 7}.get(period))
        expires_at = days and self.stack.clock.now() + timedelta(days)
        self.ids[purse] = self.run(self.client.grant(size, kind, period, expires_at=expires_at))
        return multiple() if periodic else purse

    @rule(tier=st.integers(0, 8), beta=st.integers(0, 3), fresh=st.booleans())
    def declare_allowances(self, tier, beta, fresh):
        self.version += 1
        subscription = {"subscription_id": str(uuid4()), "renewed_at": self.stack.clock.now()}
        wanted = [
            {"name": "tier", "amount_milli": tier} | (subscription if fresh else {}),
            {"name": "beta", "amount_milli": beta, "drains_first": True},
        ]
        self.run(self.client.declare(self.version, *(a for a in wanted if a["amount_milli"])))
        self.run(self.client.declare(self.version - 1, {"name": "stale", "amount_milli": 99}))
        self.model.declare({"tier": tier, "beta": beta}, fresh)
        query = "SELECT allowance, id::text FROM grants WHERE user_id = $1"
        rows = self.run(self.stack.sql("billing-ledger", query, UUID(self.client.user_id)))
        ids = dict(map(tuple, rows))
        self.ids |= {purse: ids[purse.allowance] for purse in self.model.purses if purse.allowance}

    @rule(target=charges, size=SIZES, allow_debt=st.booleans())
    def debit(self, size, allow_debt):
        call = self.client.debit(size, allow_debt=allow_debt)
        if size > len(self.model.free) and not allow_debt:
            return self.refused(PaymentRequired, call)
        claim = self.new_claim(self.run(call))
        self.model.finish(claim, size)
        return claim

    @rule(target=holds, size=st.integers(1, 6), days=DAYS, lenient=st.booleans())
    def hold(self, size, days, lenient):
        call = self.client.hold(size, ttl_seconds=days * 86_400, lenient=lenient)
        if size > len(self.model.free) and not lenient:
            return self.refused(PaymentRequired, call)
        claim = self.new_claim(self.run(call))
        claim.lenient = lenient
        self.model.hold(claim, size, days)
        return claim

    @rule(target=charges, claim=holds, cost=st.none() | SIZES)
    def end_hold(self, claim, cost):
        if claim.ended:
            return multiple()
        rpc, fields = ("CaptureHold", {"amount_milli": cost}) if cost else ("ReleaseHold", {})
        self.run(self.client.call(rpc, hold_id=self.ids[claim], **fields))
        self.model.finish(claim, cost or 0)
        return claim

    @rule(
        target=charges,
        name=st.sampled_from("abc"),
        used=st.integers(0, 20),
        hold=st.integers(0, 6),
        sequence=st.integers(0, 3),
        final=st.sampled_from([False, False, True]),
        lenient=st.booleans(),
    )
    def read_meter(self, name, used, hold, sequence, final, lenient):
        meter = self.meters[name] = self.meters.get(name) or self.new_claim(str(uuid4()))
        reading = self.client.reading(
            self.ids[meter], used, hold_milli=hold, sequence=sequence, final=final, lenient=lenient
        )
        [state] = self.run(self.client.record(reading))
        self.model.read(meter, used, hold, sequence, final, lenient)
        assert (state.charged_milli, state.held_milli) == (meter.charged, len(meter.held))
        return meter

    @rule(claim=charges, size=st.none() | st.integers(1, 6))
    def refund(self, claim, size):
        call = self.client.call("Refund", charge_id=self.ids[claim], amount_milli=size)
        if size and size > claim.cost:
            self.refused(Conflict, call)
        else:
            assert self.run(call).refunded_milli == (size or claim.cost)
            self.model.refund(claim, size or claim.cost)

    @rule(purse=packs, total=st.integers(0, 12))
    def claw_back(self, purse, total):
        total = min(total, purse.size)
        self.run(self.client.call("ClawBack", grant_id=self.ids[purse], total_milli=total))
        self.model.claw_back(purse, total)

    @rule(days=DAYS)
    def wait(self, days):
        self.run(self.advance(days))
        for _ in range(days):
            self.model.next_day()

    @invariant()
    def the_balance_and_each_grant_match_the_model(self):
        assert self.run(self.client.standing()) == self.model.standing()
        query = "SELECT id::text, free_milli FROM grants WHERE user_id = $1 AND free_milli > 0"
        rows = self.run(self.stack.sql("billing-ledger", query, UUID(self.client.user_id)))
        assert dict(map(tuple, rows)) == Counter(self.ids[coin.purse] for coin in self.model.free)

    def teardown(self):
        assert self.run(self.client.call("RebuildBalances")).corrected == 0


@pytest.mark.long
@pytest.mark.parametrize("loaded", ["whole", "in part"])
async def test_the_ledger_agrees_with_a_simple_model(stack, broken_invariants, monkeypatch, loaded):
    if loaded == "in part":
        for name, value in {"MAX_SMALL_ROWS": 0, "FIRST_GRANTS": 1, "GROWTH": 2}.items():
            monkeypatch.setattr(loading, name, value)
    loop = asyncio.get_running_loop()
    quick = settings(
        max_examples=25,
        stateful_step_count=30,
        derandomize=True,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )

    # Hypothesis is synchronous, so it gets a thread, and the services keep the loop.
    await asyncio.to_thread(
        run_state_machine_as_test, lambda: AccountLife(stack, loop), settings=quick
    )

    assert await broken_invariants() == []
    kinds = await stack.sql("billing-ledger", "SELECT DISTINCT kind FROM journal")
    assert len(kinds) == 7, "these lives should write every kind of entry"
    assert await stack.sql("billing-ledger", "SELECT FROM journal WHERE source = 'waived'")
