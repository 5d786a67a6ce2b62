"""Work that runs beside the RPCs: loops that outlive their failures, and periodic work."""

import asyncio
import contextvars
import logging
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

from sqlalchemy.dialects.postgresql import insert

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.connections import bulk_work
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.tables import periodic_work
from coinslot.chassis.errors import Transient
from coinslot.chassis.telemetry import metrics, tracing

log = logging.getLogger(__name__)

Wait = TypeVar("Wait", float, timedelta)
Work = Callable[[], Awaitable[object]]

_FAILURES = metrics.counter("coinslot.work.failures", "Failures of work that is tried again.")

_RETRY_SECONDS = 1
_MAX_POLL_SECONDS = 60


def backoff(failures: int, first: Wait, longest: Wait) -> Wait:
    """The wait after so many failures in a row. It doubles with each."""
    return min(first * (1 << min(failures - 1, 20)), longest)


@contextmanager
def logging_failure(name: str) -> Iterator[None]:
    """For work that will be tried again: its failure is logged, and goes no further."""
    try:
        yield
    except Transient as error:
        _FAILURES.add(1, {"work": name})
        log.warning("work failed", extra={"work": name, "cause": error.detail})
    except Exception:
        _FAILURES.add(1, {"work": name})
        log.exception("work failed", extra={"work": name})


class Background:
    """Owns its tasks, and cancels them when the service stops."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._tasks: set[asyncio.Task[None]] = set()
        self._stopping = False

    def spawn(self, name: str, work: Coroutine[object, object, object]) -> asyncio.Task[None]:
        """Run something once, apart from the request that may have asked for it."""

        async def run() -> None:
            with logging_failure(name):
                await work

        task = asyncio.create_task(run(), name=name, context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: work.close())
        return task

    def repeat(self, name: str, step: Work, *, bulk: bool = False) -> None:
        """Call `step` again and again, on every replica. It does its own waiting.

        With `bulk`, its statements may take seconds.
        """

        async def loop() -> None:
            bulk_work.set(bulk)
            while not self._stopping:
                with logging_failure(name):
                    await step()
                    continue
                await self._clock.sleep(_RETRY_SECONDS)

        self.spawn(name, loop())

    def every(self, interval: timedelta, name: str, work: Work) -> None:
        """Do `work` once in each interval, on whichever replica claims it first."""

        async def step() -> None:
            # The wait comes first, so that a replica which has just started serves calls alone.
            await self._clock.sleep(min(interval.total_seconds(), _MAX_POLL_SECONDS))
            if await self._claim(name, interval):
                with tracing.periodic_span(f"periodic.{name}"):
                    await work()

        self.repeat(name, step, bulk=True)

    async def _claim(self, name: str, interval: timedelta) -> bool:
        now = self._clock.now()
        claim = (
            insert(periodic_work)
            .values(name=name, due_at=now + interval)
            .on_conflict_do_update(
                index_elements=["name"],
                set_={"due_at": now + interval},
                where=periodic_work.c.due_at <= now,
            )
            .returning(periodic_work.c.name)
        )
        async with self._database.transaction() as tx:
            return await tx.scalar(claim) is not None

    async def stop(self) -> None:
        self._stopping = True
        # Again and again, because a library may swallow a cancellation that lands badly.
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=1)
