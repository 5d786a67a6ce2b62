"""A job's record, and queries on jobs. Changes of status are in `queue.py`."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_first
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
    status: Status
    priority: int
    result: Mapping[str, Any] | None
    fingerprint: str
    # By unit: the cost in thousandths, and the id of its hold.
    costs: dict[str, int]
    holds: dict[str, str]
    attempts: int
    progress: float
    error_code: str
    last_error: str
    correlation_id: str
    trace: dict[str, str]
    created_at: datetime
    updated_at: datetime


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
