"""One service's PostgreSQL schema.

Tables name no schema: each connection's `search_path` is the service's own, and nothing else.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractContextManager, asynccontextmanager, contextmanager, suppress
from typing import Any, Self, TypeVar

import asyncpg
import sqlalchemy as sa
from opentelemetry.trace import Span
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from coinslot.chassis.db.address import Address
from coinslot.chassis.db.connections import (
    CLOSE_TIMEOUT_SECONDS,
    CONNECT_TIMEOUT_SECONDS,
    Connections,
    was_closed,
)
from coinslot.chassis.db.silence import SilenceWatch
from coinslot.chassis.db.user_shares import UserShares
from coinslot.chassis.errors import SetupError, Unavailable
from coinslot.chassis.telemetry import tracing

T = TypeVar("T")

Transaction = AsyncConnection

# It also ends a transaction whose process has frozen, so that its locks don't freeze others.
STATEMENT_TIMEOUT_SECONDS = 30
# How long a call waits for one of a pool's connections.
_POOL_TIMEOUT_SECONDS = 30
# A fault that is known only from a failed statement is reported for this long after the last.
_FAULT_LASTS_SECONDS = 5

READ_ONLY = (
    "PostgreSQL is read-only, so writes get 503. Promote a standby, or have "
    "COINSLOT_DATABASE_URL lead to the primary. The services then recover by themselves."
)

_OUTAGES = (
    ConnectionError,
    TimeoutError,
    sa.exc.TimeoutError,
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
    asyncpg.InsufficientResourcesError,
    # What a connection says between the server's last words and the end of its socket.
    asyncpg.InternalClientError,
    asyncpg.ReadOnlySQLTransactionError,
    asyncpg.LockNotAvailableError,
)
# A standby's other refusals: of an unlogged table, of a lock, and of a read that holds up replay.
_REFUSALS_OF_A_STANDBY = (
    asyncpg.FeatureNotSupportedError,
    asyncpg.ObjectNotInPrerequisiteStateError,
    asyncpg.SerializationError,
)


class Database:
    def __init__(
        self,
        url: str,
        service: str,
        *,
        pool_size: int = 8,
        timeout_seconds: int = STATEMENT_TIMEOUT_SECONDS,
    ) -> None:
        address = Address.parse(url)
        self.schema = address.schema_prefix + service.replace("-", "_")
        self._pool_size = pool_size
        self._user_shares = UserShares(pool_size)
        self._attached: dict[type, object] = {}
        self._connections = Connections(address.hosts, service, self.schema, timeout_seconds)
        self._silence = SilenceWatch(self._connections, timeout_seconds)
        self._reached = True
        self._disk_full_at = -math.inf
        self._engine = create_async_engine(
            "postgresql+asyncpg://",
            async_creator=self._connections.open,
            pool_size=pool_size,
            max_overflow=0,
            pool_timeout=_POOL_TIMEOUT_SECONDS,
            pool_use_lifo=True,
            hide_parameters=True,
        )
        sa.event.listen(self._engine.sync_engine, "checkout", _refuse_unusable_connection)
        sa.event.listen(self._engine.sync_engine, "do_execute", _traced_execute)

    async def __aenter__(self) -> Self:
        self._driver = await asyncpg.create_pool(
            min_size=0,
            max_size=self._pool_size,
            connect=self._connections.open,
            reset=_nothing_to_reset,
        )
        self._watching = asyncio.create_task(self._silence.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._watching.cancel()
        self._driver.terminate()
        await self._engine.dispose()

    def attach(self, value: object) -> None:
        """Let any transaction find this with `attached`, for a rule that no caller may skip."""
        self._attached[type(value)] = value

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Transaction]:
        """One use case: committed if the block ends well, rolled back otherwise."""
        with self._outages_as_unavailable():
            async with self._user_shares.take(), self._engine.connect() as connection:
                # `info` belongs to the pooled connection, and outlives this transaction.
                callbacks = connection.info["after_commit"] = list[Callable[[], object]]()
                connection.info["attached"] = self._attached
                async with connection.begin():
                    yield connection
        for callback in callbacks:
            callback()

    async def fetch(self, sql: str, *arguments: object) -> list[asyncpg.Record]:
        """One statement, straight on the driver and in no transaction. For hot paths."""
        with self._outages_as_unavailable(), _statement_span(sql):
            connection = await self._acquire()
            try:
                with connection.waiting():
                    rows: list[asyncpg.Record] = await connection.fetch(sql, *arguments)
                    return rows
            finally:
                # After a cancellation this waits for the server, and then drops the connection.
                with suppress(TimeoutError):
                    await self._driver.release(connection, timeout=CLOSE_TIMEOUT_SECONDS)

    async def reachable(self) -> bool:
        """Whether it answers reads. It is asked twice: one bad connection is not an outage."""
        self._reached = await self._answers() or await self._answers()
        return self._reached

    async def fault(self) -> str | None:
        """What is wrong and what to do, as far as `reachable` and recent statements have shown."""
        lately = time.monotonic() - _FAULT_LASTS_SECONDS
        if not self._reached:
            return "PostgreSQL does not answer. Check it, and COINSLOT_DATABASE_URL."
        if self._connections.read_only:
            return READ_ONLY
        if self._disk_full_at > lately:
            return "PostgreSQL's disk is full, so writes get 503. Free some space."
        if self._silence.dropped_at > lately:
            return "A connection to PostgreSQL went silent. Check its machine and the network."
        return None

    async def _answers(self) -> bool:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_SECONDS):
                [(read_only,)] = await self.fetch("SHOW transaction_read_only")
        except (
            Unavailable,
            SetupError,
            TimeoutError,
            asyncpg.PostgresError,
            asyncpg.InterfaceError,
        ):
            return False
        if read_only == "on":
            self._connections.retire()
        return True

    async def _acquire(self) -> Any:
        async with asyncio.timeout(_POOL_TIMEOUT_SECONDS):
            while True:
                connection: Any = await self._driver.acquire()
                if connection.usable:
                    return connection
                connection.terminate()

    @contextmanager
    def _outages_as_unavailable(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.DBAPIError as error:
            cause = error.orig.__cause__ if error.orig else None
            if self._note_outage(cause) or error.connection_invalidated:
                raise Unavailable(f"PostgreSQL: {type(cause).__name__}") from error
            raise
        except Exception as error:
            if self._note_outage(error):
                raise Unavailable(f"PostgreSQL: {type(error).__name__}: {error}") from error
            raise

    def _note_outage(self, error: BaseException | None) -> bool:
        """Act on the error if it is an outage, and say whether it is."""
        if isinstance(error, asyncpg.ReadOnlySQLTransactionError):
            # The server was demoted. New connections look for the one that took its place.
            self._connections.retire()
        elif isinstance(error, asyncpg.DiskFullError):
            self._disk_full_at = time.monotonic()
        elif isinstance(error, _REFUSALS_OF_A_STANDBY) and self._connections.read_only:
            return True
        return isinstance(error, _OUTAGES) or was_closed(error)


def after_commit(tx: Transaction, callback: Callable[[], object]) -> None:
    tx.info["after_commit"].append(callback)


def attached(tx: Transaction, kind: type[T]) -> T | None:
    """What `Database.attach` was given of this type."""
    value: T | None = tx.info["attached"].get(kind)
    return value


async def advisory_lock(tx: Transaction, name: str, *, shared: bool = False) -> None:
    """Take turns, until the transaction ends, with all who name the same lock in this schema.

    Those who take it `shared` don't wait for each other.
    """
    key = sa.func.hashtextextended(sa.func.concat(sa.func.current_schema(), ":", name), 0)
    lock = sa.func.pg_advisory_xact_lock_shared if shared else sa.func.pg_advisory_xact_lock
    await tx.execute(sa.select(lock(key)))


def _statement_span(sql: str) -> AbstractContextManager[Span]:
    attributes = {"db.system.name": "postgresql", "db.query.text": sql}
    return tracing.client_span(f"sql.{sql.split(None, 1)[0].lower()}", attributes)


def _traced_execute(cursor: Any, sql: str, parameters: Any, context: Any) -> bool:
    with _statement_span(sql), context.root_connection.connection.driver_connection.waiting():
        cursor.execute(sql, parameters)
    return True


def _refuse_unusable_connection(connection: Any, *_: object) -> None:
    # What a ping before each use would learn after a restart of the server, without the trip.
    if not connection.driver_connection.usable:
        connection.driver_connection.terminate()
        raise sa.exc.DisconnectionError


async def _nothing_to_reset(_connection: object) -> None:
    """`fetch` leaves no state behind, and the pool's own reset would cost a round trip."""
