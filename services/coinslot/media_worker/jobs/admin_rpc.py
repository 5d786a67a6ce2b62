"""JobAdminService: every user's jobs."""

from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.media.v1 import jobs_admin_pb2 as pb
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import Columns, fetch_all
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import choice, moment, timestamp
from coinslot.media_worker.errors import NoSuch
from coinslot.media_worker.jobs import store
from coinslot.media_worker.jobs.jobs import Jobs
from coinslot.media_worker.jobs.store import ENDED, HIDDEN, SUMMARY, Job, Status
from coinslot.media_worker.tables import jobs

_DEFAULT_MINUTES = 60
_OPEN = (Status.QUEUED, Status.RUNNING)
_FILTERS = {"open": _OPEN} | {str(status): (status,) for status in (*_OPEN, *ENDED)}
_SHOWN = jobs.c.status.not_in(HIDDEN)
# An open job is never settled. Saying so lets the index of unsettled jobs find the open ones.
_STATISTICS = sa.text("""
    SELECT kind, task,
        count(*) FILTER (WHERE status = 'queued') AS queued,
        count(*) FILTER (WHERE status = 'running') AS running,
        count(*) FILTER (WHERE status = 'completed') AS completed,
        count(*) FILTER (WHERE status = 'failed') AS failed,
        percentile_cont(0.5) WITHIN GROUP (ORDER BY extract(epoch FROM updated_at - created_at))
            FILTER (WHERE status = 'completed') AS median_seconds,
        min(created_at) FILTER (WHERE status = 'queued') AS oldest_queued_at
    FROM jobs
    WHERE (status IN ('queued', 'running') AND NOT settled)
        OR (status IN ('completed', 'failed') AND created_at >= :since)
    GROUP BY kind, task ORDER BY kind, task
""")


@dataclass(frozen=True)
class JobAdminRpc:
    database: Database
    jobs: Jobs
    clock: Clock

    async def list_all_jobs(
        self, request: pb.ListAllJobsRequest, _: Call
    ) -> pb.ListAllJobsResponse:
        page, query = Page.of(request.cursor, request.limit), sa.select(*SUMMARY).where(_SHOWN)
        if request.user_id:
            query = query.where(jobs.c.user_id == UUID(request.user_id))
        if status := choice(request, "status", _FILTERS):
            query = query.where(jobs.c.status.in_(_FILTERS[status]))
            if status not in ENDED:
                query = query.where(~jobs.c.settled)
        if until := moment(request, "until"):
            query = query.where(jobs.c.created_at < until)
        async with self.database.transaction() as tx:
            found, cursor = await page.fetch(tx, Job, query, jobs.c.position)
        return pb.ListAllJobsResponse(jobs=map(_described, found), next_cursor=cursor)

    async def cancel_user_job(
        self, request: pb.CancelUserJobRequest, call: Call
    ) -> pb.CancelUserJobResponse:
        async with self.database.transaction() as tx:
            job = await store.first(tx, _SHOWN, jobs.c.id == UUID(request.job_id))
        if job is None:
            raise NoSuch("job")
        call.affected_user_id, call.before = str(job.user_id), _described(job)
        return pb.CancelUserJobResponse(job=_described(await self.jobs.cancel(job.user_id, job.id)))

    async def list_job_statistics(
        self, request: pb.ListJobStatisticsRequest, _: Call
    ) -> pb.ListJobStatisticsResponse:
        since = self.clock.now() - timedelta(minutes=request.minutes or _DEFAULT_MINUTES)
        async with self.database.transaction() as tx:
            found = await fetch_all(tx, _statistics, _STATISTICS, since=since)
        return pb.ListJobStatisticsResponse(statistics=found)


def _statistics(row: Columns) -> pb.JobStatistics:
    return pb.JobStatistics(**{**row, "oldest_queued_at": timestamp(row["oldest_queued_at"])})


def _described(job: Job) -> pb.UserJob:
    amounts_milli = job.costs if job.charges is None else job.charges
    return pb.UserJob(
        id=str(job.id),
        user_id=str(job.user_id),
        kind=job.kind,
        task=job.task,
        status=job.status,
        progress=job.progress,
        attempts=job.attempts,
        last_error=job.last_error,
        error_code=job.error_code,
        correlation_id=job.correlation_id,
        costs={unit: amounts_milli.get(unit, 0) / 1000 for unit in job.costs},
        charge_ids=job.holds,
        created_at=timestamp(job.created_at),
        updated_at=timestamp(job.updated_at),
    )
