"""What an analysis found. Every analysis is kept, and the project names the one in force."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_first
from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.placements import values_of
from coinslot.media_worker.editor.editing.timeline import Edit, Word
from coinslot.media_worker.editor.projects.store import Project
from coinslot.media_worker.errors import NoSuch, NotTranscribed
from coinslot.media_worker.jobs.store import Status
from coinslot.media_worker.tables import captions, edits, jobs, projects, transcripts

JOB_KIND = "analysis"


@dataclass(frozen=True)
class CompletedAnalysis:
    id: UUID
    mode: str
    settings: Mapping[str, Any]
    active: bool
    created_at: datetime


@dataclass(frozen=True)
class Findings:
    """One clip's results, timed from its start: clips may come and go while an analysis runs."""

    language: str
    words: list[Word]
    edits: list[Edit]
    captions: list[Caption]


async def record(
    tx: Transaction, project: Project, analysis_id: UUID, by_clip: Mapping[UUID, Findings]
) -> None:
    for offset_ms, clip in project.placed():
        if not (found := by_clip.get(clip.id)):
            continue
        heard = {"language": found.language, "words": found.words}
        await tx.execute(
            transcripts.insert(), {"clip_id": clip.id, "analysis_id": analysis_id} | heard
        )
        for table, rows in (
            (edits, [values_of(edit) | {"enabled": True} for edit in found.edits]),
            (captions, [caption._asdict() for caption in found.captions]),
        ):
            for row in rows:
                row.update(project_id=project.id, analysis_id=analysis_id)
                row.update(start_ms=row["start_ms"] + offset_ms, end_ms=row["end_ms"] + offset_ms)
            if rows:
                await tx.execute(table.insert(), rows)
    # A manual analysis finds nothing, and does not hide what the user has paid for.
    if by_clip or project.analysis_id is None:
        await _put_in_force(tx, project, analysis_id)


async def _put_in_force(tx: Transaction, project: Project, analysis_id: UUID) -> None:
    update = projects.update().values(analysis_id=analysis_id)
    await tx.execute(update.where(projects.c.id == project.id))


def _runs(project: Project, active_id: UUID | None) -> Any:
    c = jobs.c
    shown = c.spec["settings"].label("settings"), (c.id == active_id).label("active")
    return sa.select(c.id, c.mode, c.created_at, *shown).where(
        c.project_id == project.id, c.kind == JOB_KIND, c.status == Status.COMPLETED
    )


async def runs(
    tx: Transaction, project: Project, page: Page
) -> tuple[Sequence[CompletedAnalysis], str]:
    query = _runs(project, project.analysis_id)
    return await page.fetch(tx, CompletedAnalysis, query, jobs.c.position)


async def activate(tx: Transaction, project: Project, analysis_id: UUID) -> CompletedAnalysis:
    query = _runs(project, analysis_id).where(jobs.c.id == analysis_id)
    run = await fetch_first(tx, CompletedAnalysis, query)
    if run is None:
        raise NoSuch("analysis", "analyses")
    await _put_in_force(tx, project, analysis_id)
    return run


async def transcript(tx: Transaction, project: Project) -> tuple[str, list[Word]]:
    """The language, and the words on the project's timeline."""
    if project.analysis_id is None:
        raise NotTranscribed
    query = sa.select(transcripts).where(
        transcripts.c.clip_id.in_([clip.id for clip in project.clips]),
        transcripts.c.analysis_id == project.analysis_id,
    )
    by_clip = {row.clip_id: row for row in await tx.execute(query)}
    language, words = "", list[Word]()
    for offset_ms, clip in project.placed():
        if row := by_clip.get(clip.id):
            language = language or row.language
            words += [Word(start + offset_ms, end + offset_ms, t) for start, end, t in row.words]
    return language, words
