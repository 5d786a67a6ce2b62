"""Lets many tasks share one round trip."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from coinslot.chassis.errors import Unavailable
from coinslot.chassis.telemetry import tracing

MAX_BATCH = 1000
# A batch that is away for longer than this no longer holds up the next.
PATIENCE_SECONDS = 1.0
MAX_AWAY = 4
# A batch that takes this long is cancelled, which also drops its connection if that has frozen.
TIMEOUT_SECONDS = 8.0

Item = TypeVar("Item")
Result = TypeVar("Result")
Entry = tuple[Item, asyncio.Future[Result], dict[str, str]]


class Batcher(Generic[Item, Result]):
    """A lone item goes at once. While it is away, the next batch gathers.

    A round trip may be too quick for many items to gather. So when it is busy, a batcher with
    `linger_seconds` waits that long for more, which saves the processor time of many small batches.

    Batches overlap when one is slow, so `do_all` must be as safe as it is on two replicas.
    """

    def __init__(
        self,
        name: str,
        do_all: Callable[[list[Item]], Awaitable[Sequence[Result]]],
        linger_seconds: float = 0,
    ) -> None:
        self._name = name
        self._do_all = do_all
        self._linger_seconds = linger_seconds
        self._last_size = 0
        self._waiting = asyncio.Queue[Entry[Item, Result]](10 * MAX_BATCH)
        self._away: set[asyncio.Task[None]] = set()

    async def do(self, item: Item) -> Result:
        result = asyncio.Future[Result]()
        await self._waiting.put((item, result, tracing.headers()))
        return await result

    async def run_batch(self) -> None:
        """Send the next batch. Cancelling this cancels every batch that is away."""
        try:
            if len(self._away) >= MAX_AWAY:
                await asyncio.wait(self._away, return_when=asyncio.FIRST_COMPLETED)
            sending = asyncio.create_task(self._send(await self._gather()))
            self._away.add(sending)
            sending.add_done_callback(self._away.discard)
            await asyncio.wait([sending], timeout=PATIENCE_SECONDS)
        except asyncio.CancelledError:
            for task in self._away:
                task.cancel()
            await asyncio.gather(*self._away, return_exceptions=True)
            raise

    async def _gather(self) -> list[Entry[Item, Result]]:
        batch = [await self._waiting.get()]
        if self._linger_seconds and (self._last_size > 1 or not self._waiting.empty()):
            await asyncio.sleep(self._linger_seconds)
        while len(batch) < MAX_BATCH and not self._waiting.empty():
            batch.append(self._waiting.get_nowait())
        self._last_size = len(batch)
        return batch

    async def _send(self, batch: list[Entry[Item, Result]]) -> None:
        items, futures, traces = zip(*batch, strict=True)
        # A span has one parent, so the batch shows in the first of its traces that is recorded.
        parent = next(filter(tracing.is_recorded, traces), traces[0])
        try:
            with tracing.span(self._name, parent=parent, attributes={"count": len(batch)}):
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    results = await self._do_all(list(items))
            for future, result in zip(futures, results, strict=True):
                if not future.done():
                    future.set_result(result)
        except Exception as error:
            for future in futures:
                if not future.done():
                    future.set_exception(Unavailable(f"{self._name}: {error!r}"))
