"""Opens a service's connections: to the host that takes writes, and set up for its schema."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any
from weakref import WeakSet

import asyncpg

from coinslot.chassis.errors import SetupError, Unavailable

CONNECT_TIMEOUT_SECONDS = 5
CLOSE_TIMEOUT_SECONDS = 2
# A read-only connection is replaced this soon, in case a server takes writes again.
_READ_ONLY_LIFE_SECONDS = 2

# A statement sets these, because a pooler refuses them as start-up parameters, or drops them.
_SET_UP = """
    SELECT pg_backend_pid(), current_setting('transaction_read_only')::bool,
           set_config('search_path', quote_ident($1), false),
           set_config('timezone', 'UTC', false),
           set_config('jit', 'off', false),
           set_config('statement_timeout', $2, false),
           set_config('idle_in_transaction_session_timeout', $2, false)
"""
_PID = "SELECT pg_backend_pid()"
_HOST_IS_DOWN = (
    OSError,
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
    asyncpg.InsufficientResourcesError,
    asyncpg.TargetServerAttributeNotMatched,
)


# Whether the current task's statements may read or change whole tables, and so take their time.
bulk_work = ContextVar("bulk_work", default=False)


def was_closed(error: BaseException | None) -> bool:
    """Whether the connection was lost between two statements. Only the error's text says so."""
    return isinstance(error, asyncpg.InterfaceError) and "connection is closed" in str(error)


class Connection(asyncpg.Connection):
    """A connection that knows how long it has been waiting for its server."""

    host = ""
    # The server's process. Behind a pooler, `get_server_pid` gives a made-up number.
    pid = 0
    read_only = False
    usable_until = math.inf
    # Whether its latest statement is bulk work.
    in_bulk = False
    _waits = 0
    _heard_at = 0.0

    @property
    def waiting_since(self) -> float | None:
        return self._heard_at if self._waits else None

    @property
    def usable(self) -> bool:
        return time.monotonic() < self.usable_until and not self.is_closed()

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self._waits += 1
        self.in_bulk = bulk_work.get()
        self._heard_at = time.monotonic()
        try:
            yield
        finally:
            self._waits -= 1
            self._heard_at = time.monotonic()

    # BEGIN, COMMIT and ROLLBACK come through here.
    async def execute(self, *arguments: Any, **options: Any) -> str:
        with self.waiting():
            return await super().execute(*arguments, **options)

    async def executemany(self, *arguments: Any, **options: Any) -> None:
        with self.waiting():
            await super().executemany(*arguments, **options)

    async def close(self, *, timeout: float | None = None) -> None:  # noqa: ASYNC109
        # The socket is closed even if the server never says goodbye.
        with suppress(TimeoutError):
            await super().close(timeout=timeout or CLOSE_TIMEOUT_SECONDS)


class Connections:
    """Makes the connections of both of a service's pools, and keeps track of them."""

    def __init__(self, hosts: list[str], service: str, schema: str, timeout_seconds: int) -> None:
        # In the order in which they are tried.
        self._hosts = list(hosts)
        self._start_up = {"application_name": f"coinslot-{service}"}
        self._settings = (schema, f"{timeout_seconds}s")
        self._opened = WeakSet[Connection]()
        self._pooler_checked = False
        # Whether no host took writes at the last try.
        self.read_only = False

    def __iter__(self) -> Iterator[Connection]:
        return iter([connection for connection in self._opened if not connection.is_closed()])

    async def open(self, *_: object, **_pool_options: object) -> Connection:
        """Connect to the first host that takes writes, or else to one that still serves reads."""
        failure: Exception | None = None
        found: list[Connection] = []
        try:
            for host in list(self._hosts):
                try:
                    found.append(await self._open_at(host))
                except _HOST_IS_DOWN as error:
                    failure = error
                else:
                    if not found[-1].read_only:
                        break
                self._try_last(host)
            if not found:
                raise Unavailable(f"PostgreSQL: {type(failure).__name__}: {failure}") from failure
            chosen = found.pop()
        finally:
            for connection in found:
                connection.terminate()
        self.read_only = chosen.read_only
        if chosen.read_only:
            chosen.usable_until = time.monotonic() + _READ_ONLY_LIFE_SECONDS
        self._opened.add(chosen)
        return chosen

    def retire(self) -> None:
        """Have each connection replaced at its next use. A read-only one soon is anyway."""
        for connection in self:
            if not connection.read_only:
                connection.usable_until = 0

    @asynccontextmanager
    async def spare(self, host: str) -> AsyncIterator[Connection]:
        """A connection outside the pools, which sets nothing and leaves nothing on the server."""
        try:
            connection = await self._connect(host, statement_cache_size=0)
        except OSError:
            self._try_last(host)
            raise
        try:
            yield connection
        finally:
            connection.terminate()

    def _try_last(self, host: str) -> None:
        self._hosts.sort(key=host.__eq__)

    async def _connect(self, host: str, **options: Any) -> Connection:
        connection: Connection = await asyncpg.connect(
            host,
            timeout=CONNECT_TIMEOUT_SECONDS,
            connection_class=Connection,
            server_settings=self._start_up,
            **options,
        )
        connection.host = host
        return connection

    async def _open_at(self, host: str) -> Connection:
        async with asyncio.timeout(CONNECT_TIMEOUT_SECONDS):
            if not self._pooler_checked:
                await self._require_own_sessions(host)
                self._pooler_checked = True
            connection = await self._connect(host)
            try:
                [row] = await connection.fetch(_SET_UP, *self._settings)
            except BaseException:
                connection.terminate()
                raise
        connection.pid, connection.read_only = row[:2]
        return connection

    async def _require_own_sessions(self, host: str) -> None:
        """Refuse a pooler that shares sessions: one service would write to another's schema."""
        async with self.spare(host) as first:
            pid = await first.fetchval(_PID)
            if pid == first.get_server_pid():
                return
            # Such a pooler lends the first client's process to the second, or changes it.
            async with self.spare(host) as second:
                with suppress(asyncpg.PostgresConnectionError):
                    await second.execute("BEGIN")
                    separate = await second.fetchval(_PID) != pid == await first.fetchval(_PID)
                    await second.execute("ROLLBACK")
                    if separate:
                        return
        raise SetupError(
            "COINSLOT_DATABASE_URL leads to a pooler that shares sessions among its clients. "
            "Set its pool_mode to session, or connect to PostgreSQL itself."
        )
