"""PostgreSQL stays up, but one of its processes freezes, it turns read-only, or a row is locked."""

import asyncio
import contextlib
import signal

import asyncpg
import psutil

DATABASE_DOWN = (
    OSError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    asyncpg.OperatorInterventionError,
    asyncpg.PostgresConnectionError,
    asyncpg.ReadOnlySQLTransactionError,
)
# The connections that were used last, which a pool hands out first.
_BUSIEST = """
    SELECT pid FROM pg_stat_activity WHERE application_name LIKE 'coinslot-%'
    ORDER BY state_change DESC NULLS LAST LIMIT 2
"""
_LOCK_A_BUSY_USER = """
    SELECT FROM billing_ledger.accounts
    WHERE user_id = (SELECT user_id FROM billing_ledger.journal ORDER BY position DESC LIMIT 1)
    ORDER BY unit FOR UPDATE
"""


@contextlib.asynccontextmanager
async def connected(url):
    connection = await asyncpg.connect(url)
    try:
        yield connection
    finally:
        connection.terminate()


async def silence(cluster, seconds):
    with contextlib.suppress(*DATABASE_DOWN, psutil.Error):
        async with connected(cluster.database_url) as connection:
            pids = {pid for (pid,) in await connection.fetch(_BUSIEST)}
        server = psutil.Process(cluster.processes["postgres"].pid)
        frozen = [process for process in server.children() if process.pid in pids]
        try:
            _signal_all(frozen, signal.SIGSTOP)
            await asyncio.sleep(seconds)
        finally:
            _signal_all(frozen, signal.SIGCONT)


async def demote(cluster, seconds):
    await _set_read_only(cluster, "on")
    await asyncio.sleep(seconds)
    await _set_read_only(cluster, "off")


async def lock(cluster, seconds):
    with contextlib.suppress(*DATABASE_DOWN, asyncpg.DeadlockDetectedError):
        async with connected(cluster.database_url) as connection:
            await connection.execute(f"BEGIN; {_LOCK_A_BUSY_USER}")
            await asyncio.sleep(seconds)


async def _set_read_only(cluster, value):
    """The setting outlives a restart, so it must be made whatever other faults are on."""
    while True:
        with contextlib.suppress(*DATABASE_DOWN):
            async with connected(cluster.database_url) as connection:
                await connection.execute(
                    f"ALTER SYSTEM SET default_transaction_read_only = {value}"
                )
                await connection.execute("SELECT pg_reload_conf()")
                return
        await asyncio.sleep(0.5)


def _signal_all(processes, number):
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.send_signal(number)
