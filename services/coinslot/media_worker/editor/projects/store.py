"""The records of a project and its clips, and the queries that read them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import Columns, fetch_all, fetch_one, from_row
from coinslot.media_worker import limits
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.processing.footage import Footage
from coinslot.media_worker.processing.probe import stored_footage
from coinslot.media_worker.tables import clips, projects


@dataclass(frozen=True)
class Clip:
    id: UUID
    project_id: UUID
    filename: str
    size_bytes: int
    upload_key: str
    # Until the upload is confirmed, the duration is 0 and there is no file and no footage.
    duration_ms: int
    file_key: str | None
    footage: Footage | None
    proxy_key: str | None
    waveform_key: str | None
    thumbnail_key: str | None


@dataclass(frozen=True)
class Project:
    id: UUID
    user_id: UUID
    name: str
    # The analysis whose edits, captions and transcript are in force.
    analysis_id: UUID | None
    created_at: datetime
    # In order. Clips that are still uploading are included, and take no time on the timeline.
    clips: list[Clip]

    @property
    def confirmed(self) -> list[Clip]:
        return [clip for clip in self.clips if clip.file_key]

    @property
    def footages(self) -> list[Footage]:
        return [clip.footage for clip in self.clips if clip.footage]

    @property
    def duration_ms(self) -> int:
        return sum(clip.duration_ms for clip in self.clips)

    @property
    def thumbnail_key(self) -> str | None:
        return next((c.thumbnail_key for c in self.clips if c.footage and c.footage.picture), None)

    def placed(self) -> Iterator[tuple[int, Clip]]:
        """Each clip's start on the timeline, in milliseconds, and the clip."""
        start_ms = 0
        for clip in self.clips:
            yield start_ms, clip
            start_ms += clip.duration_ms

    def find(self, clip_id: UUID) -> tuple[int, Clip]:
        for start_ms, clip in self.placed():
            if clip.id == clip_id:
                return start_ms, clip
        raise NoSuch("clip")


def check_room_for_clip(project: Project) -> None:
    if len(project.clips) >= limits.MAX_CLIPS:
        raise LimitReached(f"A project can have at most {limits.MAX_CLIPS} clips.")


def owned_by(user_id: UUID) -> sa.ColumnElement[bool]:
    return sa.and_(projects.c.user_id == user_id, projects.c.deleted_at.is_(None))


def project_of(row: Columns) -> Project:
    """A project whose clips have not been read yet."""
    return from_row(Project, {**row, "clips": []})


def _clip_of(row: Columns) -> Clip:
    return from_row(Clip, {**row, "footage": stored_footage(row["footage"])})


async def load(
    tx: Transaction, user_id: UUID, project_id: UUID | None, *, lock: bool = False
) -> Project:
    """Lock the project to change it or its timeline, and do so before locking any of its jobs."""
    query = sa.select(projects).where(projects.c.id == project_id, owned_by(user_id))
    found = await fetch_all(
        tx, project_of, query.with_for_update(key_share=True) if lock else query
    )
    if not found:
        raise NoSuch("project")
    [project] = await with_clips(tx, found)
    return project


async def with_clips(tx: Transaction, found: Sequence[Project]) -> list[Project]:
    theirs = clips.c.project_id.in_([project.id for project in found])
    query = sa.select(clips).where(theirs, clips.c.deleted_at.is_(None))
    by_project = defaultdict(list)
    for clip in await fetch_all(tx, _clip_of, query.order_by(clips.c.position)):
        by_project[clip.project_id].append(clip)
    return [replace(project, clips=by_project[project.id]) for project in found]


async def add_clip(tx: Transaction, project: Project, **values: object) -> Clip:
    insert = clips.insert().values(id=uuid4(), project_id=project.id, **values)
    return await fetch_one(tx, _clip_of, insert.returning(clips))
