"""Lets many tasks share one round trip."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from coinslot.chassis.errors import Unavailable
from coinslot.chassis.telemetry import tracing

MAX_BATCH = 1000

Item = TypeVar("Item")
Result = TypeVar("Result")


class Batcher(Generic[Item, Result]):
    """A lone item goes at once. While it is away, the next batch gathers.

    A round trip may be too quick for many items to gather. So when it is busy, a batcher with
    `linger_seconds` waits that long for more, which saves the processor time of many small batches.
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
        self._waiting = asyncio.Queue[tuple[Item, asyncio.Future[Result], dict[str, str]]](
            10 * MAX_BATCH
        )

    async def do(self, item: Item) -> Result:
        result = asyncio.Future[Result]()
        await self._waiting.put((item, result, tracing.headers()))
        return await result

    async def run_batch(self) -> None:
        batch = [await self._waiting.get()]
        if self._linger_seconds and (self._last_size > 1 or not self._waiting.empty()):
            await asyncio.sleep(self._linger_seconds)
        while len(batch) < MAX_BATCH and not self._waiting.empty():
            batch.append(self._waiting.get_nowait())
        self._last_size = len(batch)
        items, futures, traces = zip(*batch, strict=True)
        # A span has one parent, so the batch shows in the first of its traces that is recorded.
        parent = next(filter(tracing.is_recorded, traces), traces[0])
        try:
            with tracing.span(self._name, parent=parent, attributes={"count": len(batch)}):
                results = await self._do_all(list(items))
        except Exception as error:
            for future in futures:
                if not future.done():
                    future.set_exception(Unavailable(f"{self._name}: {error!r}"))
        else:
            for future, result in zip(futures, results, strict=True):
                if not future.done():
                    future.set_result(result)
