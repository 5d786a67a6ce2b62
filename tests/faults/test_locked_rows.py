"""While one user's row is locked, only that user waits."""

import asyncio
from types import SimpleNamespace
from uuid import UUID, uuid4

import pytest

from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.api.ledger.v1.allowances_pb2 import GetUsageRequest
from coinslot.api.session.v1.events_pb2 import SessionPromoted
from coinslot.billing_ledger.ledger import locks
from coinslot.chassis import registry
from coinslot.chassis.db import held_locks
from coinslot.chassis.errors import SetupError, Unavailable
from coinslot.entitlement.members import store as members
from coinslot.local.ports import answers
from coinslot.media_worker.jobs.settlement import for_each_job
from coinslot.notifier.streams.log import EventLog
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.locks import locked, open_transaction, waiters
from tests.needs import SIGN_IN
from tests.session_proxy.phone import Phone, balance, row_reaches
from tests.stack import ok, refusal

pytestmark = pytest.mark.services(*SIGN_IN)


@pytest.fixture(autouse=True)
def waits_outlast_the_test(monkeypatch):
    """So that a bystander who is held up fails, and is not rescued by a time-out."""
    monkeypatch.setattr(locks, "CALL_WAIT_SECONDS", 60)
    monkeypatch.setattr(locks, "BACKGROUND_WAIT_SECONDS", 60)


@pytest.mark.services(*SIGN_IN, "session-proxy")
async def test_other_sessions_stop_at_zero_and_the_locked_one_is_charged_later(stack):
    stuck, other = await Phone.warm(stack), await Phone.warm(stack, credit=60)
    await asyncio.gather(stuck.keepalive(), other.keepalive())
    async with locked(stack, stuck.user.id):
        stack.clock.advance(61)
        await row_reaches(stack, other.id, "warning = 'grace'")
        stack.clock.advance(10)
        row = await row_reaches(stack, other.id, "settled")

    assert row["close_reason"] == "insufficient_credits"
    await stuck.keepalive()
    assert (await stuck.close(), await balance(stuck.user)) == (71, 529)


async def test_one_users_waiting_calls_leave_the_pool_to_others(stack):
    stuck, other = await stack.sign_in(), await stack.sign_in()
    by_service = Client(stack, stuck.id, "gpu_seconds")
    async with locked(stack, stuck.id):
        own = asyncio.gather(*(stuck.post("/credits/add", json={"seconds": 1}) for _ in range(10)))
        granted = asyncio.gather(*(by_service.grant(1000) for _ in range(10)))
        await waiters(stack, 2)

        assert ok(await other.get("/api/v1/credits/history"))["entries"]
        ok(await other.post("/credits/add", json={"seconds": 1}))
        assert await balance(stuck) == 600
        assert await waiters(stack) == 2

    await granted
    assert {reply.status_code for reply in await own} == {200}
    assert await balance(stuck) == 620


async def test_many_locked_accounts_leave_half_of_the_pool_to_others(stack):
    other, *stuck = clients = [Client(stack) for _ in range(11)]
    await asyncio.gather(*(client.grant(10) for client in clients))
    async with locked(stack, *(client.user_id for client in stuck)):
        debits = [asyncio.create_task(client.debit(1)) for client in stuck]
        await eventually(lambda: sum(debit.done() for debit in debits) == 6)
        await other.grant(1)

    outcomes = await asyncio.gather(*debits, return_exceptions=True)
    for client, outcome in zip(stuck, outcomes, strict=True):
        refused = isinstance(outcome, Unavailable) and outcome.code == "ACCOUNT_BUSY"
        assert await client.standing() == (10 if refused else 9, 0, 0)


async def test_a_call_that_waits_too_long_is_told_why_and_changes_nothing(stack, monkeypatch):
    user = await stack.sign_in()
    monkeypatch.setattr(locks, "CALL_WAIT_SECONDS", 0.05)
    async with locked(stack, user.id):
        refusal(await user.post("/credits/add", json={"seconds": 1}), 503, "ACCOUNT_BUSY")
    assert await balance(user) == 600


async def test_a_batch_skips_an_account_that_is_still_being_made(stack):
    clients = [Client(stack) for _ in range(3)]
    make = "INSERT INTO billing_ledger.accounts VALUES ($1, 'pages')"
    async with open_transaction(stack.database_url, make, clients[1].user_id):
        readings = [client.reading(uuid4(), 0) for client in clients]
        reply = await clients[0].call("RecordReadings", readings=readings, skip_locked=True)

    recorded, skipped = ledger_pb2.READING_OUTCOME_RECORDED, ledger_pb2.READING_OUTCOME_LOCKED
    assert [meter.outcome for meter in reply.meters] == [recorded, skipped, recorded]


@pytest.mark.parametrize("table", ["billing_ledger.accounts", "entitlement.members"])
async def test_others_allowances_are_synced_and_reported(stack, table):
    stuck, other = await stack.sign_in(), await stack.sign_in()

    async def only_due(*users):
        due = await stack.sql("entitlement", "SELECT user_id FROM members WHERE due_at IS NOT NULL")
        return [row["user_id"] for row in due] == [UUID(user.id) for user in users]

    soon = "UPDATE members SET due_at = $1::timestamptz + interval '1 s'"
    await stack.sql("entitlement", soon, stack.clock.now())
    async with locked(stack, stuck.id, table=table):
        stack.clock.advance(1)
        await eventually(lambda: only_due(stuck), timeout=10)
        report = GetUsageRequest(user_ids=[stuck.id, other.id], units=["gpu_seconds"])
        usage = await Client(stack).allowances.GetUsage(report)
        assert [account.balance.available_milli for account in usage.accounts] == [600_000] * 2

    await eventually(only_due)


async def test_a_change_to_many_members_gives_up_rather_than_keep_them_locked(stack, monkeypatch):
    user_ids = [UUID((await stack.sign_in()).id) for _ in range(2)]
    monkeypatch.setattr(members, "BULK_LOCK_WAIT", "50ms")
    async with locked(stack, max(user_ids), table="entitlement.members"):
        with pytest.raises(Unavailable, match="LockNotAvailable"):
            async with stack.hosts["entitlement"].database.transaction() as tx:
                await members.lock_all(tx, user_ids)


@pytest.mark.services("auth")
async def test_a_slow_event_delays_only_its_own_users_later_events(stack):
    host, heard, unlocked = stack.hosts["auth"], [], asyncio.Event()
    stuck, other = str(uuid4()), str(uuid4())

    async def handle(event, _):
        if event.session_id == "first":
            await unlocked.wait()
        heard.append(event.session_id)

    host.consume(SessionPromoted, handle, in_order=True)
    for user_id, name in ((stuck, "first"), (stuck, "second"), (other, "another's")):
        async with host.database.transaction() as tx:
            await host.outbox.publish(tx, SessionPromoted(user_id=user_id, session_id=name))

    await eventually(lambda: heard, timeout=10)
    unlocked.set()
    await eventually(lambda: len(heard) == 3)
    assert heard == ["another's", "first", "second"]


@pytest.mark.services(*SIGN_IN, "notifier")
async def test_an_announcement_reaches_others_streams_and_the_locked_users_later(stack):
    users, admin = [await stack.sign_in() for _ in range(2)], await stack.sign_in_admin()
    user_ids, host = [UUID(user.id) for user in users], stack.hosts["notifier"]
    log = EventLog(host.database, None, stack.clock)
    before = [await log.start(user_id) for user_id in user_ids]
    ok(await admin.post("/api/v1/admin/notifications", json={"title": "News", "everyone": True}))

    async def news():
        heads = await asyncio.wait_for(log.heads(user_ids), 10)
        return [heads[user_id] - head for user_id, head in zip(user_ids, before, strict=True)]

    async with locked(stack, user_ids[0], table="notifier.recipients"):
        assert await news() == [0, 1]
    assert await news() == [1, 1]


async def test_other_users_jobs_are_settled_while_one_users_wait():
    jobs = [SimpleNamespace(user_id=user) for user in ("stuck", "stuck", "other", "other")]
    tried, others_done = [], asyncio.Event()

    async def settle(job):
        tried.append(job.user_id)
        if job.user_id == "stuck":
            await others_done.wait()
            raise Unavailable
        if tried.count("other") == 1:
            raise ValueError("A fault of this one job.")
        others_done.set()

    await asyncio.wait_for(for_each_job("settle", jobs, settle), 5)

    assert tried == ["stuck", "other", "other"]


@pytest.mark.services(*registry.SERVICES)
async def test_doctor_and_the_gauge_name_the_holder_and_the_service_stays_ready(
    stack, monkeypatch, metric
):
    user = await stack.sign_in()
    ledger, auth = (stack.hosts[name].database for name in ("billing-ledger", "auth"))
    watching = held_locks.HeldLocks(ledger, SimpleNamespace(sleep=lambda _: asyncio.sleep(0)))
    assert await watching.check() == "no transaction keeps rows locked"
    async with locked(stack, user.id) as holder:
        waiting = asyncio.create_task(user.post("/credits/add", json={"seconds": 1}))
        await waiters(stack)
        await watching.measure()
        assert await held_locks.HeldLocks(auth, stack.clock).check()
        monkeypatch.setattr(held_locks, "STUCK_SECONDS", 0.5)
        with pytest.raises(SetupError) as found:
            await watching.check()
        await watching.measure()

        assert metric("coinslot.locks.oldest_seconds") >= 0.5
        assert str(found.value).count("pg_terminate_backend") == 1
        assert f"{holder.get_server_pid()} keeps rows of accounts locked" in str(found.value)
        await eventually(lambda: answers(stack.http.base_url.port, "/readyz"))
    ok(await waiting)
    assert await watching.check()
