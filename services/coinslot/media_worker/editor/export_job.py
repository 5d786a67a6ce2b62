"""The job that renders a project, with its edits, to one file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, ClassVar

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.assets.inputs import Input, sandbox_with
from coinslot.media_worker.editor.engine.export import Composition, render
from coinslot.media_worker.jobs.kind import Attempt, JobKind, Result, SaveResult
from coinslot.media_worker.storage.files import Files


@dataclass(frozen=True)
class Export(JobKind):
    kind: ClassVar[str] = "export"

    inputs: list[Input]
    composition: Composition
    retention_days: int
    assets: list[Input] = field(default_factory=list)

    async def run(self, attempt: Attempt) -> SaveResult:
        async with sandbox_with(attempt, self.inputs) as (sandbox, sources):
            assets = {asset.id: await asset.fetch(attempt, sandbox) for asset in self.assets}
            video = await render(sandbox, sources, self.composition, attempt.progress, assets)
            size_bytes = video.path.stat().st_size
            key = await attempt.files.store(attempt.job.user_id, attempt.job.project_id, video.path)

        async def save(tx: Transaction) -> Result:
            expires_at = attempt.clock.now() + timedelta(days=self.retention_days)
            await attempt.files.keep(tx, key, until=expires_at)
            return {
                "key": key,
                "expires_at": expires_at.isoformat(),
                "size_bytes": size_bytes,
                "duration_ms": video.duration_ms,
                "watermarked": bool(self.composition.watermark),
                "warnings": list(video.warnings),
                **video.size._asdict(),
            }

        return save

    @staticmethod
    def reply_fields(result: Result, files: Files, /) -> Mapping[str, Any]:
        fields = dict(result)
        key, expires_at = fields.pop("key"), datetime.fromisoformat(fields.pop("expires_at"))
        url = files.url(key, expires_at)
        warnings = fields.pop("warnings", [])
        export = pb.Export(url=url, expires_at=timestamp(expires_at), **fields)
        return {"export": export, "warnings": warnings}
