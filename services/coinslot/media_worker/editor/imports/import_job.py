"""The job that downloads a video, as a clip of its project or else as an asset."""

from dataclasses import dataclass
from typing import ClassVar

from coinslot.chassis.db.database import Transaction
from coinslot.media_worker import limits
from coinslot.media_worker.assets import media
from coinslot.media_worker.assets.inputs import BASE_SECONDS
from coinslot.media_worker.assets.results import keep_within_quota, store_asset
from coinslot.media_worker.editor.imports.download import download
from coinslot.media_worker.editor.imports.download_request import DownloadRequest
from coinslot.media_worker.editor.projects import store
from coinslot.media_worker.editor.projects.previews_job import queue_previews
from coinslot.media_worker.errors import LimitReached
from coinslot.media_worker.jobs.kind import Attempt, JobKind, Result, SaveResult
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.probe import FOOTAGE


@dataclass(frozen=True)
class Import(JobKind):
    kind: ClassVar[str] = "import"

    url: str
    max_bytes: int
    max_seconds: int
    storage_bytes: int

    async def run(self, attempt: Attempt) -> SaveResult:
        allowed = attempt.settings.import_hosts, attempt.settings.allowed_networks
        request = DownloadRequest(self.url, self.max_bytes, self.max_seconds, *allowed)
        # A download may take as long as watching the video would.
        async with attempt.scratch.sandbox(BASE_SECONDS + self.max_seconds) as sandbox:
            title, source = await download(sandbox, request, attempt.progress)
            if attempt.job.project_id:
                return await self._store_clip(attempt, source, title)
            made = await media.with_thumbnail(sandbox, source)
            return await store_asset(attempt, made, title, "", self.storage_bytes)

    async def _store_clip(self, attempt: Attempt, source: Source, filename: str) -> SaveResult:
        job, size_bytes, footage = attempt.job, source.path.stat().st_size, source.footage
        key = await attempt.files.store(job.user_id, job.project_id, source.path)

        async def save(tx: Transaction) -> Result:
            project = await store.load(tx, job.user_id, job.project_id)
            store.check_room_for_clip(project)
            if project.duration_ms + footage.duration_ms > limits.MAX_PROJECT_MS:
                raise LimitReached(f"A project can be {limits.MAX_PROJECT_HOURS} hours long.")
            await keep_within_quota(tx, attempt, key, size_bytes, self.storage_bytes)
            clip = await store.add_clip(
                tx,
                project,
                filename=filename,
                size_bytes=size_bytes,
                upload_key=key,
                file_key=key,
                duration_ms=footage.duration_ms,
                footage=FOOTAGE.dump_python(footage),
                created_at=attempt.clock.now(),
            )
            await queue_previews(tx, attempt.queue, job.user_id, clip, job.priority)
            return {"clip_id": str(clip.id)}

        return save
