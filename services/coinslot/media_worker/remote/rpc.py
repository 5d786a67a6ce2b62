"""The routes of tasks."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from uuid import UUID

from google.protobuf.json_format import Error as UnprintableMessage
from google.protobuf.json_format import MessageToDict

from coinslot.api.media.v1 import tasks_pb2 as pb
from coinslot.api.media.v1.jobs_pb2 import Job
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.media_worker.jobs.messages import JobMessages, submission_of
from coinslot.media_worker.remote.task_jobs import TaskJobs
from coinslot.media_worker.remote.webhooks import Webhooks


@dataclass(frozen=True)
class TaskRpc:
    jobs: TaskJobs
    webhooks: Webhooks
    messages: JobMessages

    async def submit_job(self, request: pb.SubmitJobRequest, call: Call) -> Job:
        try:
            given = MessageToDict(request.input)
        except (ValueError, UnprintableMessage):
            raise Invalid("input must hold only finite numbers.", field="input") from None
        job = await self.jobs.submit(submission_of(call), request.task, given)
        return self.messages.accepted(call, job)

    async def delete_job_output(self, request: pb.DeleteJobOutputRequest, call: Call) -> Job:
        return self.messages.of(await self.jobs.delete_output(call.user_id, UUID(request.job_id)))

    async def receive_job_webhook(
        self, requests: AsyncIterator[pb.ReceiveJobWebhookRequest], _: Call
    ) -> pb.ReceiveJobWebhookResponse:
        first = await anext(requests)

        async def pieces() -> AsyncIterator[bytes]:
            yield first.body.data
            async for request in requests:
                yield request.body.data

        await self.webhooks.receive(first.job_id, first.signature, pieces())
        return pb.ReceiveJobWebhookResponse()
