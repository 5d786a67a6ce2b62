"""Edits and captions: two tracks of spans on a project's timeline, kept by the same rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Row, Transaction
from coinslot.chassis.db.paging import Page
from coinslot.media_worker import limits, tables
from coinslot.media_worker.assets import store as asset_store
from coinslot.media_worker.editing import placements
from coinslot.media_worker.editing.captions import Caption
from coinslot.media_worker.editing.timeline import Edit, check_span
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.projects.store import Project

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Track:
    table: sa.Table
    thing: str
    max_own: int

    def _in_force(self, project: Project) -> sa.ColumnElement[bool]:
        c = self.table.c
        latest = c.analysis_id == project.row.analysis_id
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

    async def all(self, tx: Transaction, project: Project) -> Sequence[Row]:
        query = sa.select(self.table).where(self._in_force(project))
        return (await tx.execute(query.order_by("start_ms", "position"))).all()

    async def page(
        self, tx: Transaction, project: Project, page: Page
    ) -> tuple[Sequence[Row], str]:
        # A cursor is one falling number, so the start and the tie-break are packed into one.
        c = self.table.c
        start = sa.cast(limits.MAX_PROJECT_MS - c.start_ms, sa.BigInteger)
        rank = (start * 2**38 - c.position).label("rank")
        query = sa.select(self.table, rank).where(self._in_force(project), rank < page.before)
        rows = await tx.execute(query.order_by(rank.desc()).limit(page.rows_to_read))
        return page.cut(rows.all(), lambda row: row.rank)

    async def add(self, tx: Transaction, project: Project, values: Values) -> Row:
        values = await self._checked(tx, project, {}, values)
        c = self.table.c
        own = sa.select(sa.func.count()).where(c.project_id == project.id, c.analysis_id.is_(None))
        if (await tx.execute(own)).scalar_one() >= self.max_own:
            raise LimitReached(f"You can add at most {self.max_own:,} {self.thing}s to a project.")
        insert = self.table.insert().values(project_id=project.id, **values)
        return (await tx.execute(insert.returning(self.table))).one()

    async def change(self, tx: Transaction, project: Project, row_id: UUID, changes: Values) -> Row:
        this = sa.and_(self.table.c.id == row_id, self._in_force(project))
        row = (await tx.execute(sa.select(self.table).where(this))).first()
        if row is None:
            raise NoSuch(self.thing)
        values = await self._checked(tx, project, row._asdict(), changes)
        update = self.table.update().values(values).where(this)
        return (await tx.execute(update.returning(self.table))).one()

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


class _Edits(Track):
    async def _checked(
        self, tx: Transaction, project: Project, before: Values, changes: Values
    ) -> Values:
        after = changed(before, changes)
        edit = placements.edit_of(after)
        assets = await asset_store.ready(tx, project.row.user_id, [edit.asset_id])
        edit = placements.checked(edit, project.duration_ms, asset_store.materials(assets))
        return placements.values_of(edit) | {"enabled": after["enabled"]}

    def _tail(self, at_ms: int) -> dict[str, sa.ColumnElement[Any]]:
        c, assets = self.table.c, tables.assets.c
        last = sa.select(assets.duration_ms - 1).where(assets.id == c.asset_id).scalar_subquery()
        played = c.asset_offset_ms + at_ms - c.start_ms
        return {"asset_offset_ms": sa.func.least(played, sa.func.greatest(last, 0))}


def changed(before: Values, changes: Values) -> dict[str, Any]:
    """An edit that is given a kind with no asset, or another asset, lets go of the old one."""
    after = {"enabled": True, **before}
    if changes.get("kind") not in (None, *placements.PLACEMENTS):
        after["asset_id"] = None
    if changes.get("asset_id", "").lower() not in ("", str(before.get("asset_id"))):
        after["asset_offset_ms"] = 0
    return after | dict(changes)


EDITS = _Edits(tables.edits, "edit", limits.MAX_OWN_EDITS)
CAPTIONS = Track(tables.captions, "caption", limits.MAX_OWN_CAPTIONS)
TRACKS = (EDITS, CAPTIONS)


async def enabled_edits(tx: Transaction, project: Project) -> list[Edit]:
    rows = await EDITS.all(tx, project)
    return [placements.edit_of(row._asdict()) for row in rows if row.enabled]


async def caption_lines(tx: Transaction, project: Project) -> list[Caption]:
    return [Caption(row.start_ms, row.end_ms, row.text) for row in await CAPTIONS.all(tx, project)]
