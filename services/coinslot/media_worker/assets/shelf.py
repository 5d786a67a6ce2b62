"""Use cases on a user's assets."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Row, Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.media_worker import limits
from coinslot.media_worker.assets import making, store
from coinslot.media_worker.editing.timeline import check_span
from coinslot.media_worker.engine.scratch import Scratch
from coinslot.media_worker.errors import (
    FileGone,
    NotUploaded,
    TooDemanding,
    UnusableMedia,
    WrongSize,
)
from coinslot.media_worker.jobs.admission import Admission, Submission
from coinslot.media_worker.jobs.specs import AssetEdit, Input, Operation, Spec
from coinslot.media_worker.storage.files import LINK_LIFE, Files
from coinslot.media_worker.tables import assets, edits, files
from coinslot.media_worker.tiers import Tiers

_EXAMINE_SECONDS = 180
_AT_ONCE = 4
_NOT_UPLOADED = "The asset has no file yet. PUT it to its upload_url, and confirm it."


@dataclass(frozen=True)
class Shelf:
    database: Database
    files: Files
    admission: Admission
    tiers: Tiers
    scratch: Scratch
    clock: Clock
    _examining: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_AT_ONCE))

    async def announce(
        self, user_id: UUID, size_bytes: int, **names: str
    ) -> tuple[Row, str, datetime]:
        """The asset, the URL to upload to, and that URL's end."""
        limit_bytes = int((await self.tiers.of(user_id)).limits.storage_bytes)
        now = self.clock.now()
        async with self.database.transaction() as tx:
            key = await self.files.register(tx, user_id, None)
            await self.files.reserve(tx, user_id, key, size_bytes, limit_bytes)
            asset = await store.add(
                tx, user_id, now, size_bytes=size_bytes, upload_key=key, **names
            )
        until = now + LINK_LIFE
        return asset, self.files.objects.upload_url(key, size_bytes, until), until

    async def confirm(self, user_id: UUID, asset_id: UUID) -> Row:
        async with self.database.transaction() as tx:
            this = sa.and_(assets.c.id == asset_id, assets.c.user_id == user_id)
            if refusal := await tx.scalar(sa.select(assets.c.refusal).where(this)):
                raise UnusableMedia(refusal)
            asset = await store.find(tx, user_id, asset_id)
        if asset.file_key:
            return asset
        try:
            # Another request may have just confirmed it, and removed the upload.
            with contextlib.suppress(FileGone):
                await self._admit(asset)
                await self.files.objects.remove(asset.upload_key)
        except (UnusableMedia, TooDemanding) as error:
            await self.delete(user_id, asset_id, error.detail)
            await self.files.objects.remove(asset.upload_key)
            raise UnusableMedia(error.detail) from None
        if not (asset := await self.get(user_id, asset_id)).file_key:
            raise NotUploaded(_NOT_UPLOADED)
        return asset

    async def _admit(self, asset: Row) -> None:
        """What is checked and kept is a copy, which the upload's link can't write to again."""
        objects, user_id = self.files.objects, asset.user_id
        await self._check_size(asset, asset.upload_key)
        async with self.database.transaction() as tx:
            key = copy = await self.files.register(tx, user_id, None)
        await objects.copy(asset.upload_key, copy)
        kept = False
        try:
            await self._check_size(asset, copy)
            async with self._examining, self.scratch.sandbox(_EXAMINE_SECONDS) as sandbox:
                path = await objects.fetch(copy, sandbox.folder)
                made = await making.from_upload(sandbox, path)
                if made.source.path != path:
                    key = await self.files.store(user_id, None, made.source.path)
                thumbnail_key = await self.files.store(user_id, None, made.thumbnail)
            # From here on a failure may have committed, so the copy is left to the sweeper.
            kept = key == copy
            async with self.database.transaction() as tx:
                if (await store.find(tx, user_id, asset.id, lock=True)).file_key:
                    kept = False
                    return
                await self.files.keep(tx, key, counted_bytes=asset.size_bytes)
                await self.files.keep(tx, thumbnail_key)
                await self.files.discard(tx, files.c.key == asset.upload_key)
                content = store.content(made.source.footage, key, thumbnail_key)
                await tx.execute(assets.update().values(content).where(assets.c.id == asset.id))
        finally:
            if not kept:
                await objects.remove(copy)

    async def _check_size(self, asset: Row, key: str) -> None:
        if (size_bytes := await self.files.objects.size(key)) != asset.size_bytes:
            raise WrongSize(asset.size_bytes, size_bytes)

    async def get(self, user_id: UUID, asset_id: UUID) -> Row:
        async with self.database.transaction() as tx:
            return await store.find(tx, user_id, asset_id)

    async def page(self, user_id: UUID, page: Page, kind: str | None) -> tuple[Sequence[Row], str]:
        query = sa.select(assets).where(store.owned_by(user_id), assets.c.position < page.before)
        if kind:
            query = query.where(assets.c.kind == kind)
        query = query.order_by(assets.c.position.desc()).limit(page.rows_to_read)
        async with self.database.transaction() as tx:
            return page.cut((await tx.execute(query)).all(), lambda row: row.position)

    async def describe(self, user_id: UUID, asset_id: UUID, names: Mapping[str, str]) -> Row:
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
    ) -> Row:
        tier = await self.tiers.of(submission.user_id)

        async def plan(tx: Transaction, _: None) -> tuple[Spec, Mapping[str, int]]:
            asset = await store.find(tx, submission.user_id, asset_id)
            span = _excerpt(asset, operation, start_ms, end_ms)
            await store.check_room(tx, submission.user_id)
            names = asset.filename, asset.description
            storage_bytes = int(tier.limits.storage_bytes)
            return AssetEdit([Input.of(asset)], operation, *span, *names, storage_bytes), {}

        asked = asset_id, operation, start_ms, end_ms
        return await self.admission.submit(submission, asked, tier.priority, plan)


def _excerpt(asset: Row, operation: Operation, start_ms: int, end: int | None) -> tuple[int, int]:
    if not asset.file_key:
        raise NotUploaded(_NOT_UPLOADED)
    if asset.kind == "image":
        raise Invalid("asset_id must be video or audio, and is an image.", field="asset_id")
    if operation == "extract_audio" and asset.footage["sound_stream"] is None:
        raise Invalid("asset_id has no sound to extract.", field="asset_id")
    end_ms = asset.duration_ms if end is None else end
    check_span(start_ms, end_ms, asset.duration_ms, "asset")
    if end_ms - start_ms < limits.MIN_EXCERPT_MS:
        raise Invalid(
            f"end_ms must be at least {limits.MIN_EXCERPT_MS} after start_ms.", field="end_ms"
        )
    return start_ms, end_ms
