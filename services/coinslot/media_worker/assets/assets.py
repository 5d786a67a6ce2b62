"""Use cases on a user's assets."""

import asyncio
import contextlib
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.media_worker import limits
from coinslot.media_worker.assets import media, store, unprobed
from coinslot.media_worker.assets.edit_job import AssetEdit, Operation
from coinslot.media_worker.assets.inputs import Input
from coinslot.media_worker.assets.store import Asset
from coinslot.media_worker.errors import (
    AlreadyConfirmed,
    FileGone,
    NotUploaded,
    TooDemanding,
    UnusableMedia,
)
from coinslot.media_worker.jobs.admission import Admission, NewJob, Submission
from coinslot.media_worker.jobs.fingerprint import RequestContent
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.processing.sandbox import Sandbox
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.processing.spans import check_span
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.storage.uploads import FileUploads, Upload, UploadLinks
from coinslot.media_worker.tables import assets, edits, files
from coinslot.media_worker.tiers import Tiers

_PROBE_SECONDS = 180
_AT_ONCE = 4
_NOT_UPLOADED = "The asset has no file yet. PUT it to its upload_url, and confirm it."


@dataclass(frozen=True)
class Assets:
    database: Database
    files: Files
    uploads: FileUploads
    admission: Admission
    tiers: Tiers
    scratch: Scratch
    clock: Clock
    _probes: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_AT_ONCE))

    async def announce(
        self, user_id: UUID, size_bytes: int, **names: str
    ) -> tuple[Asset, UploadLinks]:
        limit_bytes = await self.tiers.storage_bytes(user_id)
        async with self.database.transaction() as tx:
            upload, links = await self.uploads.begin(tx, user_id, None, size_bytes, limit_bytes)
            asset = await store.add(
                tx, user_id, self.clock.now(), size_bytes=size_bytes, upload_key=upload.key, **names
            )
        return asset, links

    async def resume(self, user_id: UUID, asset_id: UUID) -> UploadLinks:
        if not (upload := await self._awaited_upload(user_id, asset_id)):
            raise AlreadyConfirmed
        return await self.uploads.resume(upload, await self.tiers.storage_bytes(user_id))

    async def confirm(self, user_id: UUID, asset_id: UUID) -> Asset:
        if upload := await self._awaited_upload(user_id, asset_id):
            try:
                await self._admit(asset_id, upload)
            except NotUploaded:
                # Another request may have just confirmed it, and removed the upload.
                if await self._awaited_upload(user_id, asset_id):
                    raise
            except (UnusableMedia, TooDemanding) as error:
                await self.delete(user_id, asset_id, error.detail)
                await self.files.objects.remove(upload.key)
                raise UnusableMedia(error.detail) from None
        return await self.get(user_id, asset_id)

    async def _awaited_upload(self, user_id: UUID, asset_id: UUID) -> Upload | None:
        async with self.database.transaction() as tx:
            this = sa.and_(assets.c.id == asset_id, assets.c.user_id == user_id)
            if refusal := await tx.scalar(sa.select(assets.c.refusal).where(this)):
                raise UnusableMedia(refusal)
            asset = await store.find(tx, user_id, asset_id)
        if asset.file_key or not asset.upload_key:
            return None
        return Upload(user_id, asset.upload_key, asset.size_bytes)

    async def _admit(self, asset_id: UUID, upload: Upload) -> None:
        objects, user_id = self.files.objects, upload.user_id
        limit_bytes = await self.tiers.storage_bytes(user_id)
        copy = await self.uploads.checked_copy(upload, None)
        kept = False
        try:
            async with self._probes, self.scratch.sandbox(_PROBE_SECONDS) as sandbox:
                content = await self._examine(user_id, copy, sandbox)
            key = content["file_key"]
            # From here on a failure may have committed, so the copy is left to the sweeper.
            kept = key == copy
            async with self.database.transaction() as tx:
                if (await store.find(tx, user_id, asset_id, lock=True)).file_key:
                    kept = False
                    return
                await self.uploads.accept(tx, upload, key, limit_bytes)
                if thumbnail_key := content.get("thumbnail_key"):
                    await self.files.keep(tx, thumbnail_key)
                await tx.execute(assets.update().values(content).where(assets.c.id == asset_id))
        finally:
            if not kept:
                await objects.remove(copy)
        with contextlib.suppress(FileGone):
            await objects.remove(upload.key)

    async def _examine(self, user_id: UUID, key: str, sandbox: Sandbox) -> dict[str, Any]:
        """The columns that make the asset ready. Its file may be stored again, under a new key."""
        path = await self.files.objects.fetch(key, sandbox.folder)
        if not unprobed.can_probe():
            kind, suffix = await asyncio.to_thread(unprobed.identify, path)
            named = await asyncio.to_thread(shutil.copyfile, path, sandbox.folder / f"file{suffix}")
            return {"kind": kind, "file_key": await self.files.store(user_id, None, named)}
        made = await media.from_upload(sandbox, path)
        if made.source.path != path:
            key = await self.files.store(user_id, None, made.source.path)
        thumbnail_key = await self.files.store(user_id, None, made.thumbnail)
        return store.content(made.source.footage, key, thumbnail_key)

    async def get(self, user_id: UUID, asset_id: UUID) -> Asset:
        async with self.database.transaction() as tx:
            return await store.find(tx, user_id, asset_id)

    async def page(
        self, user_id: UUID, page: Page, kind: str | None
    ) -> tuple[Sequence[Asset], str]:
        query = sa.select(assets).where(store.owned_by(user_id))
        if kind:
            query = query.where(assets.c.kind == kind)
        async with self.database.transaction() as tx:
            return await page.fetch(tx, store.asset_of, query, assets.c.position)

    async def describe(self, user_id: UUID, asset_id: UUID, names: Mapping[str, str]) -> Asset:
        async with self.database.transaction() as tx:
            if names:
                this = sa.and_(store.owned_by(user_id), assets.c.id == asset_id)
                await tx.execute(assets.update().values(**names).where(this))
            return await store.find(tx, user_id, asset_id)

    async def delete(self, user_id: UUID, asset_id: UUID, refusal: str | None = None) -> None:
        async with self.database.transaction() as tx:
            asset = await store.find(tx, user_id, asset_id, lock=True)
            deleted = assets.update().values(deleted_at=self.clock.now(), refusal=refusal)
            await tx.execute(deleted.where(assets.c.id == asset_id))
            await tx.execute(edits.delete().where(edits.c.asset_id == asset_id))
            keys = [asset.upload_key, asset.file_key, asset.thumbnail_key]
            await self.files.discard(tx, files.c.key.in_(keys))

    async def edit(
        self,
        submission: Submission,
        asset_id: UUID,
        operation: Operation,
        start_ms: int,
        end_ms: int | None,
    ) -> Job:
        tier = await self.tiers.of(submission.user_id)

        async def plan(tx: Transaction) -> NewJob:
            asset = await store.find(tx, submission.user_id, asset_id)
            span = _excerpt(asset, operation, start_ms, end_ms)
            await store.check_room(tx, submission.user_id)
            names = asset.filename, asset.description
            storage_bytes = int(tier.limits.storage_bytes)
            return NewJob(AssetEdit([Input.of(asset)], operation, *span, *names, storage_bytes))

        fields = {
            "asset_id": str(asset_id),
            "operation": operation,
            "start_ms": start_ms,
            "end_ms": end_ms,
        }
        content = RequestContent(
            AssetEdit.kind, fields, repr((asset_id, operation, start_ms, end_ms))
        )
        return await self.admission.submit(submission, content, tier.priority, plan)


def _excerpt(asset: Asset, operation: Operation, start_ms: int, end: int | None) -> tuple[int, int]:
    if not asset.file_key:
        raise NotUploaded(_NOT_UPLOADED)
    if asset.kind == "image":
        raise Invalid("asset_id must be video or audio, and is an image.", field="asset_id")
    if operation == "extract_audio" and not asset.has_sound:
        raise Invalid("asset_id has no sound to extract.", field="asset_id")
    end_ms = asset.duration_ms if end is None else end
    check_span(start_ms, end_ms, asset.duration_ms, "asset")
    if end_ms - start_ms < limits.MIN_EXCERPT_MS:
        raise Invalid(
            f"end_ms must be at least {limits.MIN_EXCERPT_MS} after start_ms.", field="end_ms"
        )
    return start_ms, end_ms
