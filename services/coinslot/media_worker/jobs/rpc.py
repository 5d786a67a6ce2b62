"""The routes that read and cancel jobs of any kind."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import choice
from coinslot.media_worker.jobs.jobs import Jobs
from coinslot.media_worker.jobs.messages import JobMessages


@dataclass(frozen=True)
class JobRpc:
    jobs: Jobs
    messages: JobMessages

    async def list_jobs(self, request: pb.ListJobsRequest, call: Call) -> pb.ListJobsResponse:
        found, cursor = await self.jobs.page(
            call.user_id,
            Page.of(request.cursor, request.limit),
            UUID(request.project_id) if request.project_id else None,
            choice(request, "kind", self.messages.kinds),
        )
        return pb.ListJobsResponse(jobs=map(self.messages.listed, found), next_cursor=cursor)

    async def get_job(self, request: pb.GetJobRequest, call: Call) -> pb.Job:
        return self.messages.of(await self.jobs.get(call.user_id, UUID(request.job_id)))

    async def cancel_job(self, request: pb.CancelJobRequest, call: Call) -> pb.Job:
        return self.messages.of(await self.jobs.cancel(call.user_id, UUID(request.job_id)))
