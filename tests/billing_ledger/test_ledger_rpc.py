from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest
import sqlalchemy as sa
from google.protobuf.timestamp_pb2 import Timestamp

from coinslot.chassis.errors import Conflict, Invalid, NotFound, PaymentRequired
from tests.billing_ledger.client import Client, amounts


async def refusal(kind, call):
    with pytest.raises(kind) as caught:
        await call
    return caught.value


async def one_of_each_write(client):
    """Calls that would each succeed, as (RPC, fields)."""
    grant_id = await client.grant(1000)
    return [
        ("GrantCredit", {"amount_milli": 5, "kind": "GRANT_KIND_PERMANENT"}),
        ("PlaceHold", {"amount_milli": 5}),
        ("Debit", {"amount_milli": 5}),
        ("CaptureHold", {"hold_id": await client.hold(10), "amount_milli": 5}),
        ("ReleaseHold", {"hold_id": await client.hold(10)}),
        ("Refund", {"charge_id": await client.debit(10), "amount_milli": 5}),
        ("ClawBack", {"grant_id": grant_id, "total_milli": 5}),
    ]


async def test_a_user_with_no_account_has_zero_of_every_unit(client):
    balances = (await client.call("GetBalances", unit="")).balances

    assert [b.unit for b in balances] == ["gpu_seconds", "ai_minutes", "jobs", "tokens", "pages"]
    assert {amounts(balance) for balance in balances} == {(0, 0, 0)}


async def test_a_monthly_allowance_keeps_its_anchor_day(stack, client):
    stack.clock.move_to(datetime(2099, 1, 31, tzinfo=UTC))
    await client.grant(100, "renewable", "month")

    resets = []
    for _ in range(3):
        await client.debit(100)
        resets.append((await client.balance()).resets_at.ToDatetime(UTC))
        stack.clock.move_to(resets[-1])

    assert [f"{reset:%b %d}" for reset in resets] == ["Feb 28", "Mar 31", "Apr 30"]
    assert await client.standing() == (100, 0, 0)


async def test_a_refusal_for_want_of_credit_says_what_is_needed_and_when_more_comes(stack, client):
    await client.grant(12_500, "renewable", "day")

    error = await refusal(PaymentRequired, client.hold(60_000))

    assert error.code == "INSUFFICIENT_CREDITS"
    renewal = f"{stack.clock.now() + timedelta(1):%Y-%m-%dT%H:%M:%SZ}"
    assert (
        error.detail == f"This needs 60 pages; you have 12.5. Your allowance renews at {renewal}."
    )
    assert (error.facts["needed_milli"], error.facts["available_milli"]) == ("60000", "12500")
    assert datetime.fromisoformat(error.facts["resets_at"]) == stack.clock.now() + timedelta(1)


async def test_a_hold_lasts_an_hour_unless_told_otherwise(stack, client):
    await client.grant(10)
    reply = await client.call("PlaceHold", amount_milli=4)
    assert reply.expires_at.ToDatetime(UTC) == stack.clock.now() + timedelta(hours=1)
    assert amounts(reply.balance) == (6, 4, 0)

    stack.clock.advance(hours=1)

    assert await client.standing() == (10, 0, 0)


async def test_a_hold_ends_only_one_way(client):
    await client.grant(10)
    captured, released = await client.hold(3), await client.hold(3)
    await client.call("CaptureHold", hold_id=captured, amount_milli=2)
    await client.call("ReleaseHold", hold_id=released)

    for rpc, hold_id in (("ReleaseHold", captured), ("CaptureHold", released)):
        assert (await refusal(Conflict, client.call(rpc, hold_id=hold_id))).code == "HOLD_ENDED"
    assert await client.standing() == (8, 0, 0)


async def test_a_repeat_replays_the_first_reply_and_a_changed_request_is_refused(client):
    for rpc, fields in await one_of_each_write(client):
        if "hold_id" not in fields:
            fields["idempotency_key"] = rpc
        first = await client.call(rpc, **fields)
        await client.debit(1)
        before = await client.standing()

        if rpc == "PlaceHold":
            first.replayed = True
        assert await client.call(rpc, **fields) == first, rpc
        for amount in fields.keys() & {"amount_milli", "total_milli"}:
            error = await refusal(Conflict, client.call(rpc, **fields | {amount: 4}))
            assert error.code == "IDEMPOTENCY_KEY_REUSED", rpc
        assert await client.standing() == before, rpc


async def test_a_key_belongs_to_one_user_and_one_rpc(stack, client):
    other = Client(stack)
    await client.grant(10, idempotency_key="k")
    await other.grant(20, idempotency_key="k")

    await refusal(Conflict, client.debit(10, idempotency_key="k"))
    assert (await client.standing(), await other.standing()) == ((10, 0, 0), (20, 0, 0))


async def test_a_refused_call_does_not_use_up_its_key(client):
    await refusal(PaymentRequired, client.debit(5, idempotency_key="k"))
    await client.grant(10)

    await client.debit(5, idempotency_key="k")

    assert await client.standing() == (5, 0, 0)


async def test_a_grant_is_replayed_even_after_its_expiry(stack, client):
    terms = {"expires_at": stack.clock.now() + timedelta(hours=1), "idempotency_key": "k"}
    grant_id = await client.grant(10, "expiring", **terms)
    stack.clock.advance(hours=2)

    assert await client.grant(10, "expiring", **terms) == grant_id
    assert await client.standing() == (0, 0, 0)


async def test_case_and_spaces_in_a_unit_or_an_id_make_no_difference(stack, client):
    sloppy = Client(stack, f" {client.user_id.upper()}\n", " Pages ")
    grant_id = await client.grant(10, idempotency_key="k")

    assert await sloppy.grant(10, idempotency_key="k") == grant_id
    await sloppy.record(sloppy.reading(f" {uuid4()} ".upper(), 3))
    assert await sloppy.standing() == (7, 0, 0)


async def test_another_users_ids_are_not_found(stack, client):
    writes = await one_of_each_write(client)
    await client.record(client.reading(meter_id := uuid4(), 5))
    before = await client.standing()
    stranger = Client(stack)
    await stranger.grant(10)

    for rpc, fields in writes:
        for field in fields.keys() & {"hold_id", "charge_id", "grant_id"}:
            assert (await refusal(NotFound, stranger.call(rpc, **fields))).detail.startswith(field)
    await refusal(NotFound, stranger.record(stranger.reading(meter_id, 9)))

    assert (await client.standing(), await stranger.standing()) == (before, (10, 0, 0))


async def test_an_id_of_the_wrong_kind_is_not_found(client):
    grant_id = await client.grant(10)
    debit_id, hold_id = await client.debit(1), await client.hold(1)

    await refusal(NotFound, client.call("CaptureHold", hold_id=debit_id))
    await refusal(NotFound, client.call("Refund", charge_id=grant_id))
    await refusal(NotFound, client.record(client.reading(hold_id, 1)))


async def test_bad_input_names_its_field_and_costs_nothing(stack, client):
    pack, allowance = await client.grant(10), await client.grant(10, "renewable", "day")
    charge_id, some_id = await client.debit(1), str(uuid4())
    cases = [
        ("user_id", client.call("GetBalances", user_id="42")),
        ("unit", client.call("GetBalances", unit="gold")),
        ("unit", client.grant(1, unit="")),
        ("amount_milli", client.grant(0)),
        ("amount_milli", client.grant(10**15 + 1)),
        ("kind", client.grant(1, "unspecified")),
        ("kind", client.call("GrantCredit", amount_milli=1, kind=9)),
        ("period", client.grant(1, "renewable")),
        ("expires_at", client.grant(1, "expiring", expires_at=stack.clock.now())),
        ("expires_at", client.grant(1, "expiring", expires_at=Timestamp(seconds=2**62))),
        ("anchor", client.grant(1, "renewable", "day", anchor=Timestamp(nanos=-1))),
        ("idempotency_key", client.grant(1, idempotency_key="")),
        ("reason", client.debit(1, reason="x" * 201)),
        ("reference", client.debit(1, reference="a\0b")),
        ("amount_milli", client.debit(-1)),
        ("ttl_seconds", client.hold(1, ttl_seconds=31 * 86_400)),
        ("amount_milli", client.call("CaptureHold", hold_id=some_id, amount_milli=-1)),
        ("hold_id", client.call("ReleaseHold")),
        ("amount_milli", client.call("Refund", charge_id=charge_id, amount_milli=0)),
        ("total_milli", client.call("ClawBack", grant_id=pack, total_milli=11)),
        ("grant_id", client.call("ClawBack", grant_id=allowance, total_milli=1)),
        ("user_id", client.call("RebuildBalances", user_id="")),
        ("readings", client.record()),
        ("readings", client.record(*[client.reading(some_id, 1)] * 5001)),
        ("readings.used_milli", client.record(client.reading(some_id, -1))),
        ("unit", client.record(client.reading(some_id, 1), client.reading(uuid4(), 1, unit="x"))),
    ]

    for field, call in cases:
        assert (await refusal(Invalid, call)).detail.startswith(f"{field} ")
    assert await client.standing() == (19, 0, 0)


async def test_a_clawback_after_an_unseen_expiry_makes_debt_of_only_what_was_spent(stack, client):
    grant_id = await client.grant(100, "expiring", expires_at=stack.clock.now() + timedelta(1))
    await client.debit(30)
    stack.clock.advance(days=2)

    reply = await client.call("ClawBack", grant_id=grant_id, total_milli=100)

    assert amounts(reply.balance) == (0, 0, 30)


async def test_a_refund_finds_a_repayment_that_no_read_has_made_yet(stack, client):
    await client.grant(10, "accumulating", "day")
    charge_id = await client.debit(15, allow_debt=True)
    stack.clock.advance(days=1)

    reply = await client.call("Refund", charge_id=charge_id)

    assert (reply.refunded_milli, amounts(reply.balance)) == (15, (20, 0, 0))


async def test_a_batch_answers_each_reading_in_order(stack, client):
    other = Client(stack)
    await client.grant(100)
    await other.grant(7)
    ours, theirs = str(uuid4()), str(uuid4())

    states = await client.record(
        client.reading(ours, 10, hold_milli=5, sequence=1),
        other.reading(theirs, 9, hold_milli=5),
        client.reading(ours, 12, final=True),
        client.reading(ours, 50, hold_milli=5, sequence=2),
    )

    assert [(s.meter_id, s.charged_milli, s.held_milli, s.available_milli) for s in states] == [
        (ours, 10, 5, 85),
        (theirs, 7, 0, 0),
        (ours, 12, 0, 88),
        (ours, 12, 0, 88),
    ]


async def test_a_batch_that_gives_one_meter_two_accounts_is_refused_whole(client):
    await client.grant(100)
    meter_id = uuid4()
    readings = client.reading(meter_id, 1), client.reading(meter_id, 1, unit="jobs")

    await refusal(NotFound, client.record(*readings))

    assert await client.standing() == (100, 0, 0)


async def test_a_batch_takes_as_many_statements_as_one_reading(stack, client):
    clients = [client, *(Client(stack) for _ in range(20))]
    for each in clients:
        await each.grant(1000)
    tables = ("accounts", "grants", "charges", "journal")

    async def statements(readings):
        seen = []

        def note(_connection, _cursor, statement, _parameters, _context, many):
            if any(table in statement for table in tables):
                seen.append((statement, many))

        sa.event.listen(sa.Engine, "before_cursor_execute", note)
        try:
            await client.record(*readings)
        finally:
            sa.event.remove(sa.Engine, "before_cursor_execute", note)
        return seen

    for_one = await statements([client.reading(uuid4(), 1)])
    for_many = await statements([each.reading(uuid4(), 1) for each in clients * 25])

    assert for_many == for_one
    assert [many for _, many in for_one] == [False] * 3
    assert await clients[-1].standing() == (975, 0, 0)
