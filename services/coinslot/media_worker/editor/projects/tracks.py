"""Edits and captions: two tracks of spans on a project's timeline, kept by the same rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import R, fetch_all, fetch_first, fetch_one
from coinslot.media_worker import limits, tables
from coinslot.media_worker.assets import store as asset_store
from coinslot.media_worker.assets.store import Asset
from coinslot.media_worker.editor.editing import placements
from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.placements import Material
from coinslot.media_worker.editor.editing.timeline import Edit, EditKind
from coinslot.media_worker.editor.projects.store import Project
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.processing.spans import check_span

Values = Mapping[str, Any]


@dataclass(frozen=True)
class StoredCaption:
    id: UUID
    start_ms: int
    end_ms: int
    text: str


@dataclass(frozen=True)
class StoredEdit:
    id: UUID
    start_ms: int
    end_ms: int
    kind: EditKind
    reason: str
    enabled: bool
    asset_id: UUID | None
    asset_offset_ms: int
    box: Mapping[str, float] | None
    volume: float | None


@dataclass(frozen=True)
class Track(Generic[R]):
    table: sa.Table
    record: type[R]
    thing: str
    max_own: int

    def _in_force(self, project: Project) -> sa.ColumnElement[bool]:
        c = self.table.c
        latest = c.analysis_id == project.analysis_id
        return sa.and_(c.project_id == project.id, sa.or_(c.analysis_id.is_(None), latest))

    async def _checked(
        self, _tx: Transaction, project: Project, before: Values, changes: Values
    ) -> Values:
        """The columns to write."""
        after = {**before, **changes}
        check_span(after["start_ms"], after["end_ms"], project.duration_ms)
        return {"start_ms": after["start_ms"], **changes}

    def _tail(self, _at_ms: int) -> dict[str, sa.ColumnElement[Any]]:
        """How the second half of a span that is split differs from the first, beside its start."""
        return {}

    async def all(self, tx: Transaction, project: Project) -> Sequence[R]:
        query = sa.select(self.table).where(self._in_force(project))
        return await fetch_all(tx, self.record, query.order_by("start_ms", "position"))

    async def page(self, tx: Transaction, project: Project, page: Page) -> tuple[Sequence[R], str]:
        # A cursor is one falling number, so the start and the tie-break are packed into one.
        c = self.table.c
        start = sa.cast(limits.MAX_PROJECT_MS - c.start_ms, sa.BigInteger)
        query = sa.select(self.table).where(self._in_force(project))
        return await page.fetch(tx, self.record, query, start * 2**38 - c.position)

    async def add(self, tx: Transaction, project: Project, values: Values) -> R:
        values = await self._checked(tx, project, {}, values)
        c = self.table.c
        own = sa.select(sa.func.count()).where(c.project_id == project.id, c.analysis_id.is_(None))
        if (await tx.execute(own)).scalar_one() >= self.max_own:
            raise LimitReached(f"You can add at most {self.max_own:,} {self.thing}s to a project.")
        insert = self.table.insert().values(project_id=project.id, **values)
        return await fetch_one(tx, self.record, insert.returning(self.table))

    async def change(self, tx: Transaction, project: Project, row_id: UUID, changes: Values) -> R:
        this = sa.and_(self.table.c.id == row_id, self._in_force(project))
        row = await fetch_first(tx, self.record, sa.select(self.table).where(this))
        if row is None:
            raise NoSuch(self.thing)
        values = await self._checked(tx, project, vars(row), changes)
        update = self.table.update().values(values).where(this)
        return await fetch_one(tx, self.record, update.returning(self.table))

    async def remove(self, tx: Transaction, project: Project, row_id: UUID) -> None:
        this = sa.and_(self.table.c.id == row_id, self._in_force(project))
        if not (await tx.execute(self.table.delete().where(this))).rowcount:
            raise NoSuch(self.thing)

    async def open_gap(self, tx: Transaction, project_id: UUID, at_ms: int, gap_ms: int) -> None:
        """Make room for a clip. A span that lies across its place is split, to leave it alone."""
        table, c = self.table, self.table.c
        ours = c.project_id == project_id
        across = sa.and_(ours, c.start_ms < at_ms, c.end_ms > at_ms)
        copied = [column for column in c if column.name not in ("id", "position", "start_ms")]
        tails = sa.select(
            *(self._tail(at_ms).get(k.name, k) for k in copied), sa.literal(at_ms)
        ).where(across)
        await tx.execute(table.insert().from_select([*copied, c.start_ms], tails))
        await tx.execute(table.update().values(end_ms=at_ms).where(across))
        later = table.update().values(start_ms=c.start_ms + gap_ms, end_ms=c.end_ms + gap_ms)
        await tx.execute(later.where(ours, c.start_ms >= at_ms))

    async def close_gap(self, tx: Transaction, project_id: UUID, at_ms: int, gap_ms: int) -> None:
        """Take a clip's stretch out of the timeline."""
        table, c = self.table, self.table.c
        ours = c.project_id == project_id
        await tx.execute(
            table.delete().where(ours, c.start_ms >= at_ms, c.end_ms <= at_ms + gap_ms)
        )
        moved = {
            edge: sa.func.least(edge, sa.func.greatest(edge - gap_ms, at_ms))
            for edge in (c.start_ms, c.end_ms)
        }
        await tx.execute(table.update().values(moved).where(ours, c.end_ms > at_ms))


class _Edits(Track[StoredEdit]):
    async def _checked(
        self, tx: Transaction, project: Project, before: Values, changes: Values
    ) -> Values:
        after = changed(before, changes)
        edit = placements.edit_of(after)
        assets = await asset_store.ready(tx, project.user_id, [edit.asset_id])
        edit = placements.checked(edit, project.duration_ms, materials(assets))
        return placements.values_of(edit) | {"enabled": after["enabled"]}

    def _tail(self, at_ms: int) -> dict[str, sa.ColumnElement[Any]]:
        c, assets = self.table.c, tables.assets.c
        last = sa.select(assets.duration_ms - 1).where(assets.id == c.asset_id).scalar_subquery()
        played = c.asset_offset_ms + at_ms - c.start_ms
        return {"asset_offset_ms": sa.func.least(played, sa.func.greatest(last, 0))}


def materials(assets: Sequence[Asset]) -> dict[UUID, Material]:
    return {a.id: Material(a.kind, a.duration_ms, a.has_sound) for a in assets}


def changed(before: Values, changes: Values) -> dict[str, Any]:
    """Apply changes to an edit. A kind with no asset clears it, and a new asset starts at 0."""
    after = {"enabled": True, **before}
    if changes.get("kind") not in (None, *placements.PLACEMENTS):
        after["asset_id"] = None
    if changes.get("asset_id", "").lower() not in ("", str(before.get("asset_id"))):
        after["asset_offset_ms"] = 0
    return after | dict(changes)


EDITS = _Edits(tables.edits, StoredEdit, "edit", limits.MAX_OWN_EDITS)
CAPTIONS = Track(tables.captions, StoredCaption, "caption", limits.MAX_OWN_CAPTIONS)
TRACKS = (EDITS, CAPTIONS)


async def enabled_edits(tx: Transaction, project: Project) -> list[Edit]:
    rows = await EDITS.all(tx, project)
    return [placements.edit_of(vars(row)) for row in rows if row.enabled]


async def caption_lines(tx: Transaction, project: Project) -> list[Caption]:
    return [Caption(row.start_ms, row.end_ms, row.text) for row in await CAPTIONS.all(tx, project)]
