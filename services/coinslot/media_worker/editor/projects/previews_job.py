"""The free job that gives a new clip its thumbnail, its waveform and a small copy to play."""

from dataclasses import dataclass
from typing import ClassVar
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.media_worker.assets.inputs import Input, sandbox_with
from coinslot.media_worker.editor.projects.store import Clip
from coinslot.media_worker.jobs.kind import Attempt, JobKind, SaveResult
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.processing import previews
from coinslot.media_worker.tables import clips, jobs


@dataclass(frozen=True)
class Previews(JobKind):
    kind: ClassVar[str] = "previews"
    automatic: ClassVar[bool] = True

    inputs: list[Input]

    async def run(self, attempt: Attempt) -> SaveResult:
        job, files, [clip] = attempt.job, attempt.files, self.inputs
        async with sandbox_with(attempt, self.inputs) as (sandbox, [source]):
            made = {
                "thumbnail_key": await previews.thumbnail(sandbox, source),
                "waveform_key": await previews.waveform(sandbox, source),
                "proxy_key": await previews.proxy(sandbox, source, attempt.progress),
            }
            keys = {
                column: await files.store(job.user_id, job.project_id, path)
                for column, path in made.items()
                if path
            }

        async def save(tx: Transaction) -> None:
            for key in keys.values():
                await files.keep(tx, key)
            await tx.execute(clips.update().values(keys).where(clips.c.id == clip.id))

        return save


async def queue_previews(
    tx: Transaction, queue: Queue, user_id: UUID, clip: Clip, priority: int
) -> None:
    """The job's fingerprint is the clip's id, by which `previews_of` finds it."""
    spec = Previews([Input.of(clip)])
    await queue.add(tx, user_id, clip.project_id, spec, priority, fingerprint=str(clip.id))


def previews_of(clip: Clip) -> sa.ColumnElement[bool]:
    return sa.and_(jobs.c.project_id == clip.project_id, jobs.c.fingerprint == str(clip.id))
