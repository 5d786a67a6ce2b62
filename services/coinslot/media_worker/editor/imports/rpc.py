"""The routes of imports."""

from dataclasses import dataclass

from coinslot.api.media.v1 import imports_pb2 as pb
from coinslot.api.media.v1.jobs_pb2 import Job
from coinslot.chassis.rpc.call import Call
from coinslot.media_worker.editor.imports.submission import Imports
from coinslot.media_worker.jobs.messages import JobMessages, submission_of


@dataclass(frozen=True)
class ImportRpc:
    imports: Imports
    messages: JobMessages

    async def import_clip(self, request: pb.ImportClipRequest, call: Call) -> Job:
        submission = submission_of(call, request.project_id)
        return self.messages.accepted(call, await self.imports.submit(submission, request.url))

    async def import_asset(self, request: pb.ImportAssetRequest, call: Call) -> Job:
        return self.messages.accepted(
            call, await self.imports.submit(submission_of(call), request.url)
        )
