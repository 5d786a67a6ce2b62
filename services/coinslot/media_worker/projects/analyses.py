"""What an analysis found. Earlier ones stay in the tables, and the project names the latest."""

from collections.abc import Mapping
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.database import Transaction
from coinslot.media_worker.editing.captions import Caption
from coinslot.media_worker.editing.timeline import Edit, Word
from coinslot.media_worker.errors import NotTranscribed
from coinslot.media_worker.projects.store import Project
from coinslot.media_worker.tables import captions, edits, projects, transcripts


@dataclass(frozen=True)
class Findings:
    """For one clip, and timed from its start: clips may come and go while an analysis runs."""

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
            (edits, [edit._asdict() | {"enabled": True} for edit in found.edits]),
            (captions, [caption._asdict() for caption in found.captions]),
        ):
            for row in rows:
                row.update(project_id=project.id, analysis_id=analysis_id)
                row.update(start_ms=row["start_ms"] + offset_ms, end_ms=row["end_ms"] + offset_ms)
            if rows:
                await tx.execute(table.insert(), rows)
    latest = projects.update().values(analysis_id=analysis_id)
    await tx.execute(latest.where(projects.c.id == project.id))


async def transcript(tx: Transaction, project: Project) -> tuple[str, list[Word]]:
    """The language, and the words on the project's timeline."""
    if project.row.analysis_id is None:
        raise NotTranscribed
    query = sa.select(transcripts).where(
        transcripts.c.clip_id.in_([clip.id for clip in project.clips]),
        transcripts.c.analysis_id == project.row.analysis_id,
    )
    by_clip = {row.clip_id: row for row in await tx.execute(query)}
    language, words = "", list[Word]()
    for offset_ms, clip in project.placed():
        if row := by_clip.get(clip.id):
            language = language or row.language
            words += [Word(start + offset_ms, end + offset_ms, t) for start, end, t in row.words]
    return language, words
