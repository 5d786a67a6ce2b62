"""A connection whose server process is frozen."""

import asyncio
import os
import signal
from contextlib import ExitStack, asynccontextmanager
from functools import partial

import pytest
import sqlalchemy as sa

from coinslot.chassis import checks
from coinslot.chassis.db import connections, silence
from coinslot.chassis.db.database import Database, advisory_lock
from coinslot.chassis.db.tables import periodic_work
from coinslot.chassis.errors import Unavailable
from coinslot.chassis.work import batcher
from tests.clock import eventually
from tests.stack import ok, refusal

pytestmark = pytest.mark.skipif(
    bool(os.environ.get("TESTCONTAINERS")), reason="The server's processes are in a container."
)

PID = "SELECT pg_backend_pid()"


@pytest.fixture(autouse=True)
def short_limits(monkeypatch):
    monkeypatch.setattr(silence, "ASK_AFTER_SECONDS", 0.1)
    monkeypatch.setattr(silence, "LOOK_SECONDS", 0.02)
    monkeypatch.setattr(silence, "WORK_SECONDS", 0.4)
    monkeypatch.setattr(silence, "_MARGIN_SECONDS", 0)
    monkeypatch.setattr(connections, "CLOSE_TIMEOUT_SECONDS", 0.1)


@pytest.fixture
def freeze():
    with ExitStack() as thawing:

        def stop(pid):
            os.kill(pid, signal.SIGSTOP)
            thawing.callback(os.kill, pid, signal.SIGCONT)

        yield stop


@pytest.fixture
async def database(infrastructure):
    # With no time limit, as for a migration: only the server's word can end a wait.
    url = await infrastructure.recycled.clean()
    async with Database(url, "auth", pool_size=2, timeout_seconds=0) as opened:
        yield opened


@asynccontextmanager
async def unavailable_soon():
    with pytest.raises(Unavailable):
        async with asyncio.timeout(10):
            yield


async def test_a_silent_read_is_dropped_and_the_next_is_answered(database, freeze, metric):
    before = metric("coinslot.database.silent_connections")
    [(pid,)] = await database.fetch(PID)
    freeze(pid)
    async with unavailable_soon():
        await database.fetch(PID)
    assert (await database.fetch(PID))[0][0] != pid
    assert "went silent" in await database.fault()
    assert metric("coinslot.database.silent_connections") == before + 1


@pytest.mark.parametrize("step", ["begin", "statement", "many", "commit", "rollback"])
async def test_each_step_of_a_transaction_has_a_deadline(database, freeze, step):
    async with database.transaction() as tx:
        pid = await tx.scalar(sa.text(PID))
    async with unavailable_soon(), database.transaction() as tx:
        if step != "begin":
            await tx.execute(sa.select(1))
        freeze(pid)
        if step == "rollback":
            raise LookupError
        if step == "many":
            await tx.execute(
                periodic_work.delete().filter_by(name=sa.bindparam("n")), [{"n": ""}] * 2
            )
        elif step != "commit":
            await tx.execute(sa.select(2))
    async with database.transaction() as tx:
        assert await tx.scalar(sa.text(PID)) != pid


async def test_a_connection_lost_as_it_opens_is_an_outage(infrastructure, monkeypatch):
    real_open = connections.Connections.open

    async def open_and_lose(*arguments, **options):
        connection = await real_open(*arguments, **options)
        connection.terminate()
        return connection

    monkeypatch.setattr(connections.Connections, "open", open_and_lose)
    database = Database(infrastructure.postgres_url, "auth")
    async with database, unavailable_soon(), database.transaction():
        pass


@pytest.fixture
async def service_database(infrastructure):
    """With a service's limit of 30 s on each statement."""
    async with Database(await infrastructure.recycled.clean(), "auth") as opened:
        yield opened


async def process_waiting_for(database, event):
    query = (
        "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event = $1"
    )
    [(pid,)] = await eventually(lambda: database.fetch(query, event))
    return pid


async def take_lock(database):
    async with database.transaction() as tx:
        await advisory_lock(tx, "taken")


async def test_a_migration_may_be_slow(database):
    await database.fetch("SELECT pg_sleep(0.8)")
    assert await database.fault() is None


async def test_bulk_work_may_be_slow_and_others_may_wait_for_its_lock(service_database):
    async with service_database.transaction() as tx:
        await advisory_lock(tx, "taken")
        waiting = asyncio.create_task(take_lock(service_database))
        connections.bulk_work.set(True)
        await tx.execute(sa.text("SELECT pg_sleep(0.8)"))
    await waiting
    assert await service_database.fault() is None


async def test_a_process_that_freezes_at_work_is_dropped(service_database, freeze):
    sleeping = asyncio.create_task(service_database.fetch("SELECT pg_sleep(60)"))
    freeze(await process_waiting_for(service_database, "PgSleep"))
    async with unavailable_soon():
        await sleeping


async def test_a_process_that_froze_behind_a_lock_is_dropped_when_its_turn_comes(
    service_database, freeze
):
    async with service_database.transaction() as tx:
        await advisory_lock(tx, "taken")
        waiting = asyncio.create_task(take_lock(service_database))
        freeze(await process_waiting_for(service_database, "advisory"))
    async with unavailable_soon():
        await waiting


async def test_a_statement_that_was_only_slow_is_ended_and_frees_its_locks(service_database):
    async with unavailable_soon(), service_database.transaction() as tx:
        await advisory_lock(tx, "taken")
        await tx.execute(sa.text("SELECT pg_sleep(60)"))
    async with asyncio.timeout(10):
        await take_lock(service_database)


async def test_bulk_work_that_freezes_is_dropped_at_the_servers_limit(infrastructure, freeze):
    connections.bulk_work.set(True)
    url = await infrastructure.recycled.clean()
    async with Database(url, "auth", timeout_seconds=1) as database:
        sleeping = asyncio.create_task(database.fetch("SELECT pg_sleep(60)"))
        freeze(await process_waiting_for(database, "PgSleep"))
        async with unavailable_soon():
            await sleeping


async def test_a_batch_gives_up_a_process_that_freezes_at_work(database, freeze, monkeypatch):
    monkeypatch.setattr(batcher, "TIMEOUT_SECONDS", 0.5)
    [(pid,)] = await database.fetch(PID)
    sleeps = batcher.Batcher("sleeps", lambda _: database.fetch("SELECT pg_sleep(60)"))
    waiting = asyncio.gather(sleeps.do(None), sleeps.run_batch())
    asleep = sa.text(f"SELECT wait_event = 'PgSleep' FROM pg_stat_activity WHERE pid = {pid}")

    async def at_work():
        async with database.transaction() as tx:
            return await tx.scalar(asleep)

    await eventually(at_work)
    freeze(pid)
    async with unavailable_soon():
        await waiting
    assert pid not in {connection.pid for connection in database._connections}


async def test_one_silent_connection_fails_no_health_check_and_blocks_no_stop(
    infrastructure, freeze
):
    async with asyncio.timeout(4), Database(infrastructure.postgres_url, "auth") as database:
        freeze((await database.fetch(PID))[0][0])
        assert await database.reachable()
        async with database.transaction() as tx:
            pid = await tx.scalar(sa.text(PID))
        freeze(pid)


async def test_a_host_that_never_answers_is_passed_over(infrastructure, monkeypatch):
    monkeypatch.setattr(connections, "CONNECT_TIMEOUT_SECONDS", 0.5)
    accepted = []
    async with await asyncio.start_server(lambda _, w: accepted.append(w), "127.0.0.1") as mute:
        port = mute.sockets[0].getsockname()[1]
        url = infrastructure.postgres_url.replace("@", f"@127.0.0.1:{port},")
        async with Database(url, "auth") as database, database.transaction():
            assert await database.fetch(PID)
        # The second connection went straight to the host that answers.
        [writer] = accepted
        writer.close()


@pytest.mark.services("auth", "entitlement", "billing-ledger")
async def test_balances_are_read_again_and_doctor_names_a_frozen_process(
    stack, freeze, doctor, monkeypatch
):
    user = await stack.sign_in()
    await stack.stop("billing-ledger")
    # Another spelling of the URL gives the service pools of its own.
    await stack.start("billing-ledger", database_url=f"{stack.database_url}&connect_timeout=5")

    async def balance_is_read():
        return (await user.get("/credits/balance")).status_code == 200

    await eventually(balance_is_read)
    async with stack.hosts["auth"].database.transaction() as tx:
        ledgers = stack.hosts["billing-ledger"].database._connections
        for connection in ledgers:
            if connection.waiting_since is None and not connection.is_in_transaction():
                freeze(connection.pid)
        if (first := await user.get("/credits/balance")).status_code != 200:
            refusal(first, 503)
        ok(await user.get("/credits/balance"))

        pid = await tx.scalar(sa.text(PID))
        assert "Frozen" not in await doctor(stack, "PostgreSQL")
        monkeypatch.setattr(checks, "STATEMENT_TIMEOUT_SECONDS", -5)
        assert str(pid) in await doctor(stack, "PostgreSQL")


@pytest.mark.services("auth", "entitlement", "billing-ledger")
async def test_admin_calls_erasure_and_periodic_work_may_be_slow(stack):
    user, admin = await stack.sign_in(), await stack.sign_in_admin()
    await stack.stop("billing-ledger")
    await stack.start("billing-ledger", database_url=f"{stack.database_url}&connect_timeout=6")

    @asynccontextmanager
    async def slow_to_insert(table):
        await stack.sql(
            "billing-ledger",
            "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql"
            " AS 'BEGIN PERFORM pg_sleep(0.7); RETURN NULL; END'",
        )
        try:
            trigger = f"CREATE TRIGGER dawdle AFTER INSERT ON {table} EXECUTE FUNCTION dawdle()"
            await stack.sql("billing-ledger", trigger)
            yield partial(stack.sql, "billing-ledger", f"SELECT 1 FROM {table}")
        finally:
            await stack.sql("billing-ledger", "DROP FUNCTION dawdle CASCADE")

    async with slow_to_insert("outbox"):
        ok(await admin.post(f"/api/v1/credits/admin/rebuild/{user.id}"))
    async with slow_to_insert("deleted_users") as stored:
        ok(await user.delete("/api/v1/users/me"))
        await eventually(stored)
    async with slow_to_insert("periodic_work") as stored:
        stack.clock.advance(60)
        await eventually(stored)
