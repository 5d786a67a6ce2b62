"""Puts a project's clips in another order. Edits, captions and drafts follow their footage."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_all
from coinslot.chassis.errors import Invalid
from coinslot.media_worker import limits
from coinslot.media_worker.editor.editing.reordering import Move, Reordering, Values
from coinslot.media_worker.editor.projects.store import Project
from coinslot.media_worker.editor.projects.tracks import CAPTIONS, EDITS, StoredEdit, Track, changed
from coinslot.media_worker.errors import LimitReached
from coinslot.media_worker.tables import assets, clips, drafts, edits


async def reorder(tx: Transaction, project: Project, clip_ids: Sequence[UUID]) -> Project:
    """The project must be locked."""
    reordered = replace(project, clips=[project.find(clip_id)[1] for clip_id in clip_ids])
    if sorted(clip_ids) != sorted(clip.id for clip in project.clips):
        raise Invalid(
            f"clip_ids must name each of the project's {len(project.clips)} clips once.",
            field="clip_ids",
        )
    ours = sa.select(clips.c.position).where(clips.c.id.in_(clip_ids)).order_by(clips.c.position)
    positions = dict(zip(clip_ids, await tx.scalars(ours), strict=True))
    placed = clips.update().values(position=sa.case(positions, value=clips.c.id))
    await tx.execute(placed.where(clips.c.id.in_(clip_ids)))

    moves = [
        Move(start_ms, start_ms + clip.duration_ms, reordered.find(clip.id)[0] - start_ms)
        for start_ms, clip in project.placed()
        if clip.duration_ms
    ]
    if any(move.by_ms for move in moves):
        lengths = sa.select(assets.c.id, assets.c.duration_ms)
        lengths_ms = await tx.execute(lengths.where(assets.c.user_id == project.user_id))
        reordering = Reordering(moves, dict(lengths_ms.all()))
        before = sa.select(edits).where(edits.c.project_id == project.id)
        edits_before = await fetch_all(tx, StoredEdit, before)
        split = await _move_track(tx, project, EDITS, reordering)
        await _move_track(tx, project, CAPTIONS, reordering)
        await _move_drafts(tx, project, reordering, edits_before, split)
    return reordered


async def _move_track(
    tx: Transaction, project: Project, track: Track[Any], reordering: Reordering
) -> dict[UUID, list[UUID]]:
    """Move the spans of every analysis, in force or not. Gives the parts of each that is split."""
    table, c = track.table, track.table.c
    ours = c.project_id == project.id
    across = sa.or_(
        *(sa.and_(c.start_ms < m.end_ms, c.end_ms > m.end_ms) for m in reordering.moves)
    )
    taken = await tx.execute(table.delete().where(ours, across).returning(table))
    rows, split = list[Values](), dict[UUID, list[UUID]]()
    for row in map(dict, taken.mappings()):
        del row["position"]
        parts = reordering.changes(row)
        ids = split[row["id"]] = [row["id"], *(uuid4() for _ in parts[1:])]
        rows += [row | part | {"id": part_id} for part, part_id in zip(parts, ids, strict=True)]

    by_ms = sa.case(*((c.start_ms < m.end_ms, m.by_ms) for m in reordering.moves), else_=0)
    moved = table.update().values(start_ms=c.start_ms + by_ms, end_ms=c.end_ms + by_ms)
    await tx.execute(moved.where(ours))
    if len(rows) > len(split):
        own = sa.select(sa.func.count()).where(ours, c.analysis_id.is_(None))
        put_back = sum(row["analysis_id"] is None for row in rows)
        if (await tx.execute(own)).scalar_one() + put_back > track.max_own:
            raise _too_many(track.max_own, f"{track.thing}s of your own")
    if rows:
        await tx.execute(table.insert(), rows)
    return split


async def _move_drafts(
    tx: Transaction,
    project: Project,
    reordering: Reordering,
    edits_before: Sequence[StoredEdit],
    split: Mapping[UUID, list[UUID]],
) -> None:
    by_id = {str(edit.id): edit for edit in edits_before}
    query = sa.select(drafts.c.id, drafts.c.edit_overrides).where(drafts.c.project_id == project.id)
    for draft_id, overrides in (await tx.execute(query)).all():
        moved = list[Values]()
        for edit_id, override in _one_for_each_edit(overrides):
            if edit := by_id.get(edit_id):
                ids = split.get(edit.id, [edit.id])
                moved += reordering.override(override, _overridden(edit, override), ids)
            else:
                # An override of an edit that has been deleted is passed over at export.
                moved += [override] if edit_id else reordering.override(override, override, [])
        if len(moved) > limits.MAX_OVERRIDES:
            raise _too_many(limits.MAX_OVERRIDES, "overrides in a draft")
        await tx.execute(
            drafts.update().values(edit_overrides=moved).where(drafts.c.id == draft_id)
        )


def _one_for_each_edit(overrides: Sequence[Values]) -> list[tuple[str, Values]]:
    """Each override with its edit's id, if it has one. Overrides of the same edit are combined."""
    combined = dict[str | int, Values]()
    for index, override in enumerate(overrides):
        key = override.get("edit_id", "").lower() or index
        combined[key] = {**combined.get(key, {}), **override}
    return [(key if isinstance(key, str) else "", values) for key, values in combined.items()]


def _overridden(edit: StoredEdit, override: Values) -> Values:
    """An edit with its override applied, as an override that adds it."""
    fields = changed(vars(edit) | {"asset_id": edit.asset_id and str(edit.asset_id)}, override)
    left_out = ("id", "edit_id", "reason")
    return {k: v for k, v in fields.items() if v is not None and k not in left_out}


def _too_many(limit: int, things: str) -> LimitReached:
    return LimitReached(
        f"This order splits what lies across clips, and would leave over {limit:,} {things}."
    )
