"""Locks rows as a forgotten `psql` session does."""

from contextlib import asynccontextmanager

import asyncpg

from tests.clock import eventually


@asynccontextmanager
async def open_transaction(database_url, sql, *arguments):
    """Run a statement, and roll it back only when the block ends."""
    connection = await asyncpg.connect(database_url)
    try:
        await connection.execute("BEGIN")
        await connection.execute(sql, *arguments)
        yield connection
    finally:
        await connection.close()


def locked(stack, *user_ids, table="billing_ledger.accounts"):
    lock = f"SELECT FROM {table} WHERE user_id = ANY($1) FOR UPDATE"
    return open_transaction(stack.database_url, lock, user_ids)


async def waiters(stack, at_least=1):
    """Wait until so many statements are waiting for a lock, and say how many are."""
    sql = """
        SELECT count(*) FROM pg_stat_activity
        WHERE wait_event_type = 'Lock' AND datname = current_database() HAVING count(*) >= $1
    """
    [(count,)] = await eventually(lambda: stack.sql("billing-ledger", sql, at_least))
    return count
