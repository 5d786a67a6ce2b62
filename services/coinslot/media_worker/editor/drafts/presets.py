"""Use cases on a user's presets of one kind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.db.database import Database, advisory_lock
from coinslot.chassis.db.records import fetch_all, fetch_first, fetch_one
from coinslot.media_worker.editor.choices import Saved
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.tables import presets


@dataclass(frozen=True)
class Preset:
    id: UUID
    name: str
    settings: Saved


@dataclass(frozen=True)
class Presets:
    database: Database
    kind: str
    cap: int
    # Raises the error that a job with these settings would get.
    check: Callable[[Saved], object]

    def _of(self, user_id: UUID) -> sa.ColumnElement[bool]:
        return sa.and_(presets.c.user_id == user_id, presets.c.kind == self.kind)

    async def all(self, user_id: UUID) -> Sequence[Preset]:
        query = sa.select(presets).where(self._of(user_id)).order_by(presets.c.position.desc())
        async with self.database.transaction() as tx:
            return await fetch_all(tx, Preset, query)

    async def settings(self, user_id: UUID, preset_id: str) -> dict[str, object]:
        """Empty if no preset is named."""
        if not preset_id:
            return {}
        this = sa.and_(self._of(user_id), presets.c.id == UUID(preset_id))
        async with self.database.transaction() as tx:
            if (found := await tx.scalar(sa.select(presets.c.settings).where(this))) is None:
                raise NoSuch("preset")
        return dict(found)

    async def add(self, user_id: UUID, name: str, settings: Saved) -> Preset:
        self.check(settings)
        async with self.database.transaction() as tx:
            await advisory_lock(tx, f"presets of {user_id}")
            count = sa.select(sa.func.count()).where(self._of(user_id))
            if (await tx.execute(count)).scalar_one() >= self.cap:
                raise LimitReached(f"You can have at most {self.cap} {self.kind} presets.")
            insert = presets.insert().values(
                id=uuid4(), user_id=user_id, kind=self.kind, name=name, settings=settings
            )
            return await fetch_one(tx, Preset, insert.returning(presets))

    async def replace(self, user_id: UUID, preset_id: UUID, name: str, settings: Saved) -> Preset:
        self.check(settings)
        update = presets.update().values(name=name, settings=settings)
        update = update.where(self._of(user_id), presets.c.id == preset_id)
        async with self.database.transaction() as tx:
            if preset := await fetch_first(tx, Preset, update.returning(presets)):
                return preset
        raise NoSuch("preset")

    async def delete(self, user_id: UUID, preset_id: UUID) -> None:
        delete = presets.delete().where(self._of(user_id), presets.c.id == preset_id)
        async with self.database.transaction() as tx:
            if not (await tx.execute(delete)).rowcount:
                raise NoSuch("preset")
