"""Charges what jobs that have ended cost, and gives back the rest of what was held for them.

A job's last status is committed first, and the ledger's calls can be repeated. So whichever
process dies when, there is one result and one charge.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.ledger.v1.ledger_pb2 import CaptureHoldRequest, ReleaseHoldRequest
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.records import fetch_all
from coinslot.chassis.errors import Conflict, NotFound, Transient
from coinslot.chassis.telemetry import tracing
from coinslot.chassis.work.background import logging_failure
from coinslot.media_worker.jobs.store import ENDED, SUMMARY, Job, Status
from coinslot.media_worker.tables import jobs

log = logging.getLogger(__name__)

# How often to look for jobs that another process left unsettled. Our own wake the loop at once.
POLL_SECONDS = 5
_BATCH = 200
# Short, because the next round waits for this one, and tries again.
_LEDGER_SECONDS = 3


async def for_each_job(
    name: str, due: Iterable[Job], step: Callable[[Job], Awaitable[None]]
) -> None:
    """Users go side by side, so a locked account delays only its own user's jobs."""
    by_user = defaultdict[UUID, list[Job]](list)
    for job in due:
        by_user[job.user_id].append(job)

    async def in_turn(theirs: list[Job]) -> None:
        while theirs:
            with logging_failure(name):
                try:
                    await step(theirs.pop(0))
                except Transient:
                    # The user's other jobs would fail as slowly, so they wait for the next round.
                    theirs.clear()
                    raise

    await asyncio.gather(*map(in_turn, by_user.values()))


@dataclass(frozen=True)
class Settlement:
    database: Database
    ledger: LedgerServiceStub

    async def catch_up(self) -> None:
        priced = (jobs.c.status != Status.CANCELLED) | jobs.c.cancellation_costs.is_not(None)
        query = sa.select(*SUMMARY).where(~jobs.c.settled, jobs.c.status.in_(ENDED), priced)
        async with self.database.transaction() as tx:
            ended = await fetch_all(tx, Job, query.order_by(jobs.c.updated_at).limit(_BATCH))
        await for_each_job("settle", ended, self._settle_traced)

    async def _settle_traced(self, job: Job) -> None:
        with tracing.span("job.settle", parent=job.trace):
            await self.settle(job)

    async def settle(self, job: Job) -> None:
        if job.charges is None:
            return
        await self.end_holds(job.user_id, job.holds, job.charges)
        async with self.database.transaction() as tx:
            await tx.execute(jobs.update().values(settled=True).where(jobs.c.id == job.id))

    async def end_holds(
        self, user_id: UUID, holds: Mapping[str, str], costs: Mapping[str, int] | None = None
    ) -> None:
        for unit, hold_id in holds.items():
            try:
                if costs and costs.get(unit):
                    await self.ledger.CaptureHold(
                        CaptureHoldRequest(
                            user_id=str(user_id), hold_id=hold_id, amount_milli=costs[unit]
                        ),
                        timeout=_LEDGER_SECONDS,
                    )
                else:
                    await self.ledger.ReleaseHold(
                        ReleaseHoldRequest(user_id=str(user_id), hold_id=hold_id),
                        timeout=_LEDGER_SECONDS,
                    )
            except (Conflict, NotFound) as error:
                # An operator has ended it by hand, and asking again would change nothing.
                log.warning("hold already ended", extra={"hold_id": hold_id, "code": error.code})
