"""A job's record, and queries on jobs. Changes of status are in `queue.py`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import Columns, fetch_all, fetch_first, fetch_one, from_row
from coinslot.media_worker.errors import NoSuch
from coinslot.media_worker.tables import jobs, projects

Which = sa.ColumnElement[bool]


class Status(StrEnum):
    PENDING = "pending"
    ABANDONED = "abandoned"
    QUEUED = "queued"
    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"


OPEN = (Status.PENDING, Status.QUEUED, Status.RUNNING)
ENDED = (Status.COMPLETED, Status.FAILED, Status.CANCELLED)
HIDDEN = (Status.PENDING, Status.ABANDONED)
# Every column but the spec, which can be large.
SUMMARY = [column for column in jobs.c if column.name != "spec"]


@dataclass(frozen=True)
class Job:
    id: UUID
    user_id: UUID
    project_id: UUID | None
    kind: str
    mode: str
    # Empty unless another server runs the job.
    task: str
    status: Status
    priority: int
    result: Mapping[str, Any] | None
    fingerprint: str
    # By unit: the cost in thousandths, and the id of its hold.
    costs: dict[str, int]
    holds: dict[str, str]
    # What is charged if the job is cancelled. None while a timed task has yet to report its time.
    cancellation_costs: dict[str, int] | None
    attempts: int
    progress: float
    error_code: str
    last_error: str
    correlation_id: str
    trace: dict[str, str]
    created_at: datetime
    updated_at: datetime

    @property
    def charges(self) -> Mapping[str, int] | None:
        """What the job costs, by unit. None until that is known."""
        if self.status == Status.CANCELLED:
            return self.cancellation_costs
        return {Status.COMPLETED: self.costs, Status.FAILED: {}}.get(self.status)


def with_spec(row: Columns) -> tuple[Job, object]:
    return from_row(Job, row), row["spec"]


def shown_to(user_id: UUID) -> Which:
    in_live_project = jobs.c.project_id.in_(_live_projects(user_id))
    live = sa.or_(jobs.c.project_id.is_(None), in_live_project)
    return sa.and_(jobs.c.user_id == user_id, jobs.c.status.not_in(HIDDEN), live)


async def first(tx: Transaction, *conditions: Which) -> Job | None:
    return await fetch_first(tx, Job, sa.select(*SUMMARY).where(*conditions))


async def find(tx: Transaction, user_id: UUID, job_id: UUID) -> Job:
    if job := await first(tx, shown_to(user_id), jobs.c.id == job_id):
        return job
    raise NoSuch("job")


async def lock(tx: Transaction, job_id: UUID) -> Job | None:
    return await fetch_first(
        tx, Job, sa.select(*SUMMARY).where(jobs.c.id == job_id).with_for_update()
    )


async def with_specs(tx: Transaction, job_ids: Collection[UUID]) -> dict[UUID, tuple[Job, object]]:
    query = sa.select(jobs).where(jobs.c.id.in_(job_ids))
    found = await fetch_all(tx, with_spec, query) if job_ids else []
    return {job.id: (job, spec) for job, spec in found}


async def owner_if_running(tx: Transaction, job_id: UUID) -> UUID | None:
    running = jobs.c.id == job_id, jobs.c.status == Status.RUNNING
    owner: UUID | None = await tx.scalar(sa.select(jobs.c.user_id).where(*running))
    return owner


async def tasks_with_queued_jobs(tx: Transaction, tasks: Collection[str]) -> list[str]:
    """One probe of the index for each task, however long the queue is."""
    name = sa.func.unnest(sa.literal(list(tasks), sa.ARRAY(sa.Text))).column_valued("name")
    queued = sa.select(jobs.c.id).where(jobs.c.task == name, jobs.c.status == Status.QUEUED)
    first_in_turn = queued.order_by(jobs.c.turn_at).limit(1).scalar_subquery()
    return list(await tx.scalars(sa.select(name).where(first_in_turn.is_not(None))))


async def leave_cancellation_unpriced(tx: Transaction, job: Job) -> None:
    """From now on, a cancelled job is not settled until `Queue.price_cancellation`."""
    await tx.execute(jobs.update().values(cancellation_costs=None).where(jobs.c.id == job.id))


async def replace_result(tx: Transaction, job: Job, result: Mapping[str, Any]) -> Job:
    update = jobs.update().values(result=result).where(jobs.c.id == job.id)
    return await fetch_one(tx, Job, update.returning(*SUMMARY))


async def lock_project(tx: Transaction, user_id: UUID, project_id: UUID | None) -> None:
    """Lock a job's project, if it has one. To avoid deadlocks, do so before locking the job."""
    query = _live_projects(user_id).where(projects.c.id == project_id)
    if project_id and not await tx.scalar(query.with_for_update(key_share=True)):
        raise NoSuch("project")


async def lower_cost(tx: Transaction, job: Job, unit: str, used_milli: int) -> None:
    """Charge for what was used, up to what was held. Call it when saving the job's result."""
    costs = job.costs | {unit: min(used_milli, job.costs[unit])}
    await tx.execute(jobs.update().values(costs=costs).where(jobs.c.id == job.id))


def _live_projects(user_id: UUID) -> sa.Select[UUID]:
    c = projects.c
    return sa.select(c.id).where(c.user_id == user_id, c.deleted_at.is_(None))
