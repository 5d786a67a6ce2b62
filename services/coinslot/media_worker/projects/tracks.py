"""Edits and captions: two tracks of spans on a project's timeline, kept by the same rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.database import Transaction
from coinslot.chassis.paging import Page
from coinslot.media_worker import limits, tables
from coinslot.media_worker.editing.captions import Caption
from coinslot.media_worker.editing.timeline import Edit, EditKind, check_span
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.projects.store import Project
from coinslot.media_worker.tables import Row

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
        check_span(values["start_ms"], values["end_ms"], project.duration_ms)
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
        values = {"start_ms": row.start_ms, "end_ms": row.end_ms, **changes}
        check_span(values["start_ms"], values["end_ms"], project.duration_ms)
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
        tails = sa.select(*copied, sa.literal(at_ms)).where(across)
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


EDITS = Track(tables.edits, "edit", limits.MAX_OWN_EDITS)
CAPTIONS = Track(tables.captions, "caption", limits.MAX_OWN_CAPTIONS)
TRACKS = (EDITS, CAPTIONS)


async def enabled_edits(tx: Transaction, project: Project) -> list[Edit]:
    rows = await EDITS.all(tx, project)
    return [Edit(r.start_ms, r.end_ms, EditKind(r.kind), r.reason) for r in rows if r.enabled]


async def caption_lines(tx: Transaction, project: Project) -> list[Caption]:
    return [Caption(row.start_ms, row.end_ms, row.text) for row in await CAPTIONS.all(tx, project)]
