"""How each backend's calls ended and how fast it answered, by the minute, over all replicas.

A call only adds to a counter in memory. Each replica saves its counters every few seconds.
"""

import asyncio
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from coinslot.api.proxy.v1 import backends_pb2 as pb
from coinslot.catalog.backends import Backend
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.call import Call
from coinslot.session_proxy.calls.exchanges.interface import Ending
from coinslot.session_proxy.calls.tables import backend_calls

_SAVE_SECONDS = 10
_KEPT = timedelta(days=7)
_DEFAULT_MINUTES = 60
# A time is stored as the nearest power of this many milliseconds, which is within 10% of it.
_STEP = 1.2
_NO_REPLY = -1

_SAVE = """
    INSERT INTO backend_calls AS old
    SELECT * FROM unnest($1::timestamptz[], $2::text[], $3::text[], $4::int[], $5::int[])
    ON CONFLICT (minute, backend, ending, step) DO UPDATE SET calls = old.calls + excluded.calls
"""
_READ = """
    SELECT backend, ending, step, sum(calls) FROM backend_calls WHERE minute >= $1 GROUP BY 1, 2, 3
"""


class _Key(NamedTuple):
    minute: datetime
    backend: str
    ending: Ending
    step: int


@dataclass
class BackendStatistics:
    database: Database
    backends: Mapping[str, Backend]
    clock: Clock
    _unsaved: Counter[_Key] = field(default_factory=Counter)
    _saving: asyncio.Lock = field(default_factory=asyncio.Lock)

    def count(self, backend: str, ending: Ending, first_byte_seconds: float | None) -> None:
        step = _NO_REPLY
        if first_byte_seconds is not None:
            step = round(math.log(max(first_byte_seconds * 1000, 1), _STEP))
        self._unsaved[_Key(self._minute(), backend, ending, step)] += 1

    async def keep_saving(self) -> None:
        await self.clock.sleep(_SAVE_SECONDS)
        await self._save()

    async def _save(self) -> None:
        async with self._saving:
            if counts := self._unsaved.copy():
                # Sorted, so that two replicas lock rows in the same order.
                rows = sorted((*key, calls) for key, calls in counts.items())
                await self.database.fetch(_SAVE, *zip(*rows, strict=True))
                self._unsaved -= counts

    async def forget_old(self) -> None:
        oldest = self._minute() - _KEPT
        async with self.database.transaction() as tx:
            await tx.execute(backend_calls.delete().where(backend_calls.c.minute < oldest))

    async def list_backends(
        self, request: pb.ListBackendsRequest, _: Call
    ) -> pb.ListBackendsResponse:
        await self._save()
        since = self._minute() - timedelta(minutes=request.minutes or _DEFAULT_MINUTES)
        endings, steps = (
            defaultdict[str, Counter[str]](Counter),
            defaultdict[str, Counter[int]](Counter),
        )
        for backend, ending, step, calls in await self.database.fetch(_READ, since):
            endings[backend][ending] += calls
            if step != _NO_REPLY:
                steps[backend][step] += calls
        return pb.ListBackendsResponse(
            backends=(
                pb.BackendStatistics(
                    name=name,
                    kind=table.kind,
                    calls=endings[name].total(),
                    failed=endings[name][Ending.FAILED],
                    busy=endings[name][Ending.BUSY],
                    refused=endings[name][Ending.REFUSED],
                    median_seconds=_percentile(steps[name], 50),
                    p95_seconds=_percentile(steps[name], 95),
                )
                for name, table in self.backends.items()
            )
        )

    def _minute(self) -> datetime:
        return self.clock.now().replace(second=0, microsecond=0)


def _percentile(calls_by_step: Counter[int], percent: int) -> float | None:
    left = calls_by_step.total() * percent / 100
    for step, calls in sorted(calls_by_step.items()):
        if (left := left - calls) <= 0:
            return round(_STEP**step / 1000, 3)
    return None
