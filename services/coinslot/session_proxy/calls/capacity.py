"""How many calls this replica lets through to one backend, and whose turn is next."""

import asyncio
import bisect
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import NamedTuple
from uuid import UUID

from coinslot.catalog.backends import Backend
from coinslot.session_proxy.calls.errors import BackendBusy, TooManyCalls


class _Waiter(NamedTuple):
    priority: int
    # True when the call's turn has come, and false when it is turned away.
    admitted: asyncio.Future[bool]


class Capacity:
    def __init__(self, limits: Backend) -> None:
        self.running = 0
        self._limits = limits
        self._calls_by_user = Counter[UUID]()
        # The highest priority first, and within a priority the oldest.
        self._queue: list[_Waiter] = []

    @property
    def queued(self) -> int:
        return len(self._queue)

    @contextmanager
    def counting(self, user_id: UUID) -> Iterator[None]:
        """Count a call against its user's cap, whether it runs or waits."""
        if self._calls_by_user[user_id] >= self._limits.max_calls_per_user:
            raise TooManyCalls
        self._calls_by_user[user_id] += 1
        try:
            yield
        finally:
            self._calls_by_user[user_id] -= 1
            if not self._calls_by_user[user_id]:
                del self._calls_by_user[user_id]

    @asynccontextmanager
    async def turn(self, priority: int) -> AsyncIterator[None]:
        if self.running < self._limits.max_calls:
            self.running += 1
        else:
            await self._wait(priority)
        try:
            yield
        finally:
            self._pass_on()

    async def _wait(self, priority: int) -> None:
        waiter = _Waiter(priority, asyncio.Future())
        bisect.insort(self._queue, waiter, key=lambda queued: -queued.priority)
        if self.queued > self._limits.max_queued:
            self._queue.pop().admitted.set_result(False)
        try:
            await asyncio.wait([waiter.admitted], timeout=self._limits.queue_seconds)
        except asyncio.CancelledError:
            if self._leave(waiter):
                self._pass_on()
            raise
        if not self._leave(waiter):
            raise BackendBusy

    def _leave(self, waiter: _Waiter) -> bool:
        """Stop waiting, and say whether the waiter's turn had come."""
        if waiter.admitted.done():
            return waiter.admitted.result()
        self._queue.remove(waiter)
        return False

    def _pass_on(self) -> None:
        if self._queue:
            self._queue.pop(0).admitted.set_result(True)
        else:
            self.running -= 1
