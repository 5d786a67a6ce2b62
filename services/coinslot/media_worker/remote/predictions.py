"""A prediction's record, and queries.

An open prediction takes one of its task's slots, and is leased to one worker. It is made when its
job starts, and stays open until the remote work is over, which may be after the job was cancelled
or erased. So it has no foreign key, and holds nothing about the user.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.db.records import fetch_all, fetch_first
from coinslot.media_worker.jobs.store import Status, Which
from coinslot.media_worker.remote.servers.interface import Phase, Report
from coinslot.media_worker.tables import jobs, predictions

c = predictions.c
IS_OPEN = c.due_at.is_not(None)
JOB_IS_RUNNING = sa.exists().where(jobs.c.id == c.job_id, jobs.c.status == Status.RUNNING)


@dataclass(frozen=True)
class Prediction:
    job_id: UUID
    task: str
    worker: UUID
    created_at: datetime
    # Set before the request is sent, and cleared if the server was busy.
    submitted_at: datetime | None
    input_digest: str | None
    # Set once the server is known to have the prediction.
    handle: str | None
    # When it was first seen running.
    began_at: datetime | None
    # Only from a server that reports by webhook: its latest report, and the file of its last.
    webhook_report: Mapping[str, Any] | None
    webhook_body_key: str | None

    @property
    def reported(self) -> Report | None:
        stored = self.webhook_report
        return Report(**{**stored, "phase": Phase(stored["phase"])}) if stored else None


def leased_to(worker: UUID) -> Which:
    return IS_OPEN & (c.worker == worker)


async def first(tx: Transaction, *conditions: Which, lock: bool = False) -> Prediction | None:
    query = sa.select(predictions).where(*conditions)
    return await fetch_first(tx, Prediction, query.with_for_update() if lock else query)


async def change(tx: Transaction, which: Which, **values: Any) -> list[Prediction]:
    update = predictions.update().values(**values).where(which)
    return await fetch_all(tx, Prediction, update.returning(predictions))


async def free_slots(tx: Transaction, task: str, slots: int) -> int:
    """The count stays true until the transaction ends: other workers wait their turn."""
    await advisory_lock(tx, f"slots of {task}")
    taken = sa.select(sa.func.count()).where(IS_OPEN, c.task == task)
    return slots - (await tx.execute(taken)).scalar_one()


async def add(
    tx: Transaction, job_ids: Sequence[UUID], task: str, worker: UUID, now: datetime, due: datetime
) -> list[Prediction]:
    common = {"task": task, "worker": worker, "created_at": now, "due_at": due}
    insert = predictions.insert().values([{"job_id": job_id, **common} for job_id in job_ids])
    return await fetch_all(tx, Prediction, insert.returning(predictions))


async def unclaimed(tx: Transaction, handles: Collection[str]) -> list[str]:
    """The handles that belong to no job. The answer stays true until the transaction ends."""
    await advisory_lock(tx, "handles")
    taken = set(await tx.scalars(sa.select(c.handle).where(c.handle.in_(handles))))
    return [handle for handle in handles if handle not in taken]


async def end(tx: Transaction, which: Which, now: datetime) -> list[Prediction]:
    """Free the slot. The handle stays for a day, so that `unclaimed` knows it is taken."""
    return await change(tx, which, due_at=None, ended_at=now, webhook_report=None)


async def forget(tx: Transaction, ended_before: datetime) -> None:
    await tx.execute(predictions.delete().where(c.ended_at <= ended_before))
