"""One service's PostgreSQL schema.

Tables name no schema: each connection's `search_path` is the service's own, and nothing else.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractContextManager, asynccontextmanager, contextmanager
from typing import Any, Self, TypeVar
from urllib.parse import parse_qsl, urlencode

import asyncpg
import sqlalchemy as sa
from opentelemetry.trace import Span
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from coinslot.chassis.errors import Unavailable
from coinslot.chassis.telemetry import tracing

T = TypeVar("T")

Transaction = AsyncConnection

CONNECT_TIMEOUT_SECONDS = 5
# It also ends a transaction whose process has frozen, so that its locks don't freeze others.
STATEMENT_TIMEOUT_SECONDS = 30

# libpq knows these; asyncpg would send them to the server as settings, which refuses them.
_LIBPQ_ONLY = ("channel_binding", "connect_timeout", "gssencmode", "keepalives")
_OUTAGES = (
    ConnectionError,
    TimeoutError,
    sa.exc.TimeoutError,
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
    asyncpg.InsufficientResourcesError,
    # What a connection says between the server's last words and the end of its socket.
    asyncpg.InternalClientError,
)


def schema_of(service: str) -> str:
    return service.replace("-", "_")


def driver_url(url: str) -> str:
    address, _, query = url.partition("://")[2].partition("?")
    kept = [(name, value) for name, value in parse_qsl(query) if not name.startswith(_LIBPQ_ONLY)]
    return f"postgresql://{address}?{urlencode(kept)}"


class Database:
    def __init__(
        self,
        url: str,
        service: str,
        *,
        pool_size: int = 8,
        timeout_seconds: int = STATEMENT_TIMEOUT_SECONDS,
    ) -> None:
        self._pool_size = pool_size
        self._attached: dict[type, object] = {}
        self._connection: dict[str, Any] = {
            "dsn": driver_url(url),
            "timeout": CONNECT_TIMEOUT_SECONDS,
            "server_settings": {
                "application_name": f"coinslot-{service}",
                "search_path": schema_of(service),
                "timezone": "UTC",
                "jit": "off",
                "statement_timeout": f"{timeout_seconds}s",
                "idle_in_transaction_session_timeout": f"{timeout_seconds}s",
            },
        }
        self._engine = create_async_engine(
            "postgresql+asyncpg://",
            async_creator=lambda: _connect(**self._connection),
            pool_size=pool_size,
            max_overflow=0,
            pool_use_lifo=True,
            hide_parameters=True,
        )
        sa.event.listen(self._engine.sync_engine, "checkout", _refuse_closed_connection)
        sa.event.listen(self._engine.sync_engine, "do_execute", _traced_execute)

    async def __aenter__(self) -> Self:
        self._driver = await asyncpg.create_pool(
            **self._connection,
            min_size=0,
            max_size=self._pool_size,
            connect=_connect,
            reset=_nothing_to_reset,
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        self._driver.terminate()
        await self._engine.dispose()

    def attach(self, value: object) -> None:
        """Let any transaction find this with `attached`, for a rule that no caller may skip."""
        self._attached[type(value)] = value

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Transaction]:
        """One use case: committed if the block ends well, rolled back otherwise."""
        with _outages_as_unavailable():
            async with self._engine.connect() as connection:
                # `info` belongs to the pooled connection, and outlives this transaction.
                callbacks = connection.info["after_commit"] = list[Callable[[], object]]()
                connection.info["attached"] = self._attached
                async with connection.begin():
                    yield connection
        for callback in callbacks:
            callback()

    async def fetch(self, sql: str, *arguments: object) -> list[asyncpg.Record]:
        """One statement, straight on the driver and in no transaction. For hot paths."""
        with _outages_as_unavailable(), _statement_span(sql):
            return await self._driver.fetch(sql, *arguments)

    async def reachable(self) -> bool:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_SECONDS):
                await self.fetch("SELECT 1")
        except (Unavailable, TimeoutError, asyncpg.PostgresError, asyncpg.InterfaceError):
            return False
        return True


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


async def _connect(*arguments: Any, **options: Any) -> "asyncpg.Connection[asyncpg.Record]":
    """Any `OSError` is an outage here. Inside a transaction, it may be about a missing file."""
    try:
        connection: asyncpg.Connection[asyncpg.Record] = await asyncpg.connect(
            *arguments, **options
        )
    except OSError as error:
        raise Unavailable(f"PostgreSQL: {type(error).__name__}: {error}") from error
    return connection


@contextmanager
def _outages_as_unavailable() -> Iterator[None]:
    try:
        yield
    except _OUTAGES as error:
        raise Unavailable(f"PostgreSQL: {type(error).__name__}: {error}") from error
    except sa.exc.DBAPIError as error:
        cause = error.orig.__cause__ if error.orig else None
        if error.connection_invalidated or isinstance(cause, _OUTAGES):
            raise Unavailable(f"PostgreSQL: {type(cause).__name__}") from error
        raise


def _statement_span(sql: str) -> AbstractContextManager[Span]:
    attributes = {"db.system.name": "postgresql", "db.query.text": sql}
    return tracing.client_span(f"sql.{sql.split(None, 1)[0].lower()}", attributes)


def _traced_execute(cursor: Any, sql: str, parameters: Any, _context: Any) -> bool:
    with _statement_span(sql):
        cursor.execute(sql, parameters)
    return True


def _refuse_closed_connection(connection: Any, *_: object) -> None:
    # What a ping before each use would learn after a restart of the server, without the trip.
    if connection.driver_connection.is_closed():
        raise sa.exc.DisconnectionError


async def _nothing_to_reset(_connection: object) -> None:
    """`fetch` leaves no state behind, and the pool's own reset would cost a round trip."""
