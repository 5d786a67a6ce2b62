"""Queries on assets. Each is of one user's, so nobody can name another's."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.db.database import Row, Transaction, advisory_lock
from coinslot.media_worker import limits
from coinslot.media_worker.editing.placements import Material
from coinslot.media_worker.engine.footage import Footage
from coinslot.media_worker.engine.probe import FOOTAGE
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.tables import assets


def owned_by(user_id: UUID) -> sa.ColumnElement[bool]:
    return sa.and_(assets.c.user_id == user_id, assets.c.deleted_at.is_(None))


async def find(tx: Transaction, user_id: UUID, asset_id: UUID, *, lock: bool = False) -> Row:
    query = sa.select(assets).where(owned_by(user_id), assets.c.id == asset_id)
    if asset := (await tx.execute(query.with_for_update() if lock else query)).first():
        return asset
    raise NoSuch("asset")


async def ready(tx: Transaction, user_id: UUID, ids: Collection[UUID | None]) -> Sequence[Row]:
    if not (wanted := set(filter(None, ids))):
        return []
    return (await tx.execute(_ready(user_id).where(assets.c.id.in_(wanted)))).all()


async def newest(tx: Transaction, user_id: UUID, count: int) -> Sequence[Row]:
    return (await tx.execute(_ready(user_id).order_by(assets.c.position.desc()).limit(count))).all()


def _ready(user_id: UUID) -> Any:
    return sa.select(assets).where(owned_by(user_id), assets.c.file_key.is_not(None))


def materials(rows: Sequence[Row]) -> dict[UUID, Material]:
    return {
        row.id: Material(row.kind, row.duration_ms, row.footage["sound_stream"] is not None)
        for row in rows
    }


async def check_room(tx: Transaction, user_id: UUID) -> None:
    await advisory_lock(tx, f"storage of {user_id}")
    count = sa.select(sa.func.count()).where(owned_by(user_id))
    if (await tx.execute(count)).scalar_one() >= limits.MAX_ASSETS:
        raise LimitReached(f"You can have at most {limits.MAX_ASSETS:,} assets.")


async def add(tx: Transaction, user_id: UUID, now: datetime, **values: Any) -> Row:
    await check_room(tx, user_id)
    insert = assets.insert().values(id=uuid4(), user_id=user_id, created_at=now, **values)
    return (await tx.execute(insert.returning(assets))).one()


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
