"""An asset's record, and queries. Each query is limited to one user's assets."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import Columns, fetch_all, fetch_first, fetch_one, from_row
from coinslot.media_worker import limits
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.processing.footage import AssetKind, Footage
from coinslot.media_worker.processing.probe import FOOTAGE, stored_footage
from coinslot.media_worker.storage.files import lock_storage
from coinslot.media_worker.tables import assets


@dataclass(frozen=True)
class Asset:
    id: UUID
    user_id: UUID
    filename: str
    description: str
    size_bytes: int
    # None if a job made the asset.
    upload_key: str | None
    # Until the upload is confirmed, the kind is empty and there is no footage and no file.
    # A server without the media packages confirms an upload with no footage and no thumbnail.
    kind: AssetKind
    duration_ms: int
    footage: Footage | None
    file_key: str | None
    thumbnail_key: str | None
    created_at: datetime

    @property
    def has_sound(self) -> bool:
        return self.footage is not None and self.footage.sound_stream is not None


def asset_of(row: Columns) -> Asset:
    return from_row(Asset, {**row, "footage": stored_footage(row["footage"])})


def owned_by(user_id: UUID) -> sa.ColumnElement[bool]:
    return sa.and_(assets.c.user_id == user_id, assets.c.deleted_at.is_(None))


async def find(tx: Transaction, user_id: UUID, asset_id: UUID, *, lock: bool = False) -> Asset:
    query = sa.select(assets).where(owned_by(user_id), assets.c.id == asset_id)
    if asset := await fetch_first(tx, asset_of, query.with_for_update() if lock else query):
        return asset
    raise NoSuch("asset")


async def ready(tx: Transaction, user_id: UUID, ids: Collection[UUID | None]) -> Sequence[Asset]:
    if not (wanted := set(filter(None, ids))):
        return []
    return await fetch_all(tx, asset_of, _ready(user_id).where(assets.c.id.in_(wanted)))


async def file_keys(tx: Transaction, user_id: UUID, ids: Collection[UUID]) -> dict[UUID, str]:
    """The file keys of the assets that are confirmed, probed or not."""
    c = assets.c
    query = sa.select(c.id, c.file_key).where(owned_by(user_id), c.id.in_(ids))
    return {asset_id: key for asset_id, key in (await tx.execute(query) if ids else ()) if key}


async def newest(tx: Transaction, user_id: UUID, count: int) -> Sequence[Asset]:
    return await fetch_all(
        tx, asset_of, _ready(user_id).order_by(assets.c.position.desc()).limit(count)
    )


def _ready(user_id: UUID) -> Any:
    return sa.select(assets).where(owned_by(user_id), assets.c.footage.is_not(None))


async def check_room(tx: Transaction, user_id: UUID) -> None:
    await lock_storage(tx, user_id)
    count = sa.select(sa.func.count()).where(owned_by(user_id))
    if (await tx.execute(count)).scalar_one() >= limits.MAX_ASSETS:
        raise LimitReached(f"You can have at most {limits.MAX_ASSETS:,} assets.")


async def add(tx: Transaction, user_id: UUID, now: datetime, **values: Any) -> Asset:
    await check_room(tx, user_id)
    insert = assets.insert().values(id=uuid4(), user_id=user_id, created_at=now, **values)
    return await fetch_one(tx, asset_of, insert.returning(assets))


def content(footage: Footage, file_key: str, thumbnail_key: str) -> dict[str, Any]:
    """The columns that make an asset ready."""
    moving = "video" if footage.picture else "audio"
    return {
        "kind": moving if footage.duration_ms else "image",
        "duration_ms": footage.duration_ms,
        "footage": FOOTAGE.dump_python(footage),
        "file_key": file_key,
        "thumbnail_key": thumbnail_key,
    }
