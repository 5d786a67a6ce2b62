"""The jobs that bring a user a new clip or asset: imports, and edits of an asset."""

from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any
from uuid import uuid4

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Row, Transaction
from coinslot.media_worker import limits
from coinslot.media_worker.assets import making, store
from coinslot.media_worker.assets.making import Made
from coinslot.media_worker.engine.footage import Source
from coinslot.media_worker.engine.probe import FOOTAGE
from coinslot.media_worker.errors import LimitReached, NoRoom, TierLimitReached
from coinslot.media_worker.imports.download import download
from coinslot.media_worker.imports.order import Order
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.specs import AssetEdit, Import, Input, Previews
from coinslot.media_worker.projects.store import Project, check_room_for_clip
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tables import clips
from coinslot.media_worker.worker.bench import Bench, Record


@dataclass(frozen=True)
class Arrivals:
    files: Files
    queue: Queue
    settings: Settings
    clock: Clock

    async def imported(self, bench: Bench, spec: Import) -> Record:
        rules = self.settings.import_hosts, self.settings.allowed_networks
        order = Order(spec.url, spec.max_bytes, spec.max_seconds, *rules)
        title, source = await download(bench.sandbox, order, bench.progress)
        if bench.job.project_id:
            return await self._clip(bench.job, source, title, spec.storage_bytes)
        made = await making.with_thumbnail(bench.sandbox, source)
        return await self._asset(bench.job, made, title, "", spec.storage_bytes)

    async def edited(self, bench: Bench, spec: AssetEdit) -> Record:
        span, seen = (spec.start_ms, spec.end_ms), spec.operation == "trim"
        made = await making.excerpt(
            bench.sandbox, bench.sources[0], *span, bench.progress, seen=seen
        )
        stem = spec.filename.removesuffix(PurePosixPath(spec.filename).suffix)[:240]
        name = f"{stem} ({'trimmed' if seen else 'audio'}){made.source.path.suffix}".strip()
        return await self._asset(bench.job, made, name, spec.description, spec.storage_bytes)

    async def _asset(
        self, job: Row, made: Made, filename: str, description: str, storage_bytes: int
    ) -> Record:
        size_bytes = made.source.path.stat().st_size
        key = await self.files.store(job.user_id, None, made.source.path)
        thumbnail_key = await self.files.store(job.user_id, None, made.thumbnail)
        values = store.content(made.source.footage, key, thumbnail_key)
        values |= {"filename": filename, "description": description, "size_bytes": size_bytes}

        async def record(tx: Transaction, _: None) -> dict[str, Any]:
            await self._count(tx, job, key, size_bytes, storage_bytes)
            await self.files.keep(tx, thumbnail_key)
            asset = await store.add(tx, job.user_id, self.clock.now(), **values)
            return {"asset_id": str(asset.id)}

        return record

    async def _clip(self, job: Row, source: Source, filename: str, storage_bytes: int) -> Record:
        size_bytes, footage = source.path.stat().st_size, source.footage
        key = await self.files.store(job.user_id, job.project_id, source.path)

        async def record(tx: Transaction, project: Project) -> dict[str, Any]:
            check_room_for_clip(project)
            if project.duration_ms + footage.duration_ms > limits.MAX_PROJECT_MS:
                raise LimitReached(f"A project can be {limits.MAX_PROJECT_HOURS} hours long.")
            await self._count(tx, job, key, size_bytes, storage_bytes)
            insert = clips.insert().values(
                id=uuid4(),
                project_id=project.id,
                filename=filename,
                size_bytes=size_bytes,
                upload_key=key,
                file_key=key,
                duration_ms=footage.duration_ms,
                footage=FOOTAGE.dump_python(footage),
                created_at=self.clock.now(),
            )
            clip = (await tx.execute(insert.returning(clips))).one()
            previews = Previews([Input.of(clip)])
            await self.queue.add(
                tx, job.user_id, project.id, previews, job.priority, fingerprint=str(clip.id)
            )
            return {"clip_id": str(clip.id)}

        return record

    async def _count(
        self, tx: Transaction, job: Row, key: str, size_bytes: int, storage_bytes: int
    ) -> None:
        try:
            await self.files.reserve(tx, job.user_id, key, size_bytes, storage_bytes)
        except TierLimitReached:
            raise NoRoom(f"Your storage has no room for its {size_bytes:,} bytes.") from None
        await self.files.keep(tx, key, counted_bytes=size_bytes)
