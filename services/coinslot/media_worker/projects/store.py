"""A project as a use case sees it: its row, and its clips in order."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Row, Transaction
from coinslot.media_worker import limits
from coinslot.media_worker.engine.footage import Footage
from coinslot.media_worker.engine.probe import FOOTAGE
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.tables import clips, projects


@dataclass(frozen=True)
class Project:
    row: Row
    # With those that are still uploading, which take no time on the timeline.
    clips: list[Row]

    @property
    def id(self) -> UUID:
        project_id: UUID = self.row.id
        return project_id

    @property
    def confirmed(self) -> list[Row]:
        return [clip for clip in self.clips if clip.file_key]

    @property
    def footages(self) -> list[Footage]:
        return [FOOTAGE.validate_python(clip.footage) for clip in self.confirmed]

    @property
    def duration_ms(self) -> int:
        return sum(clip.duration_ms for clip in self.clips)

    @property
    def thumbnail_key(self) -> str | None:
        return next((c.thumbnail_key for c in self.confirmed if c.footage["picture"]), None)

    def placed(self) -> Iterator[tuple[int, Row]]:
        """Each clip, after the millisecond at which it starts."""
        start_ms = 0
        for clip in self.clips:
            yield start_ms, clip
            start_ms += clip.duration_ms

    def find(self, clip_id: UUID) -> tuple[int, Row]:
        for start_ms, clip in self.placed():
            if clip.id == clip_id:
                return start_ms, clip
        raise NoSuch("clip")


def check_room_for_clip(project: Project) -> None:
    if len(project.clips) >= limits.MAX_CLIPS:
        raise LimitReached(f"A project can have at most {limits.MAX_CLIPS} clips.")


def owned_by(user_id: UUID) -> sa.ColumnElement[bool]:
    return sa.and_(projects.c.user_id == user_id, projects.c.deleted_at.is_(None))


async def load(tx: Transaction, user_id: UUID, project_id: UUID, *, lock: bool = False) -> Project:
    """Whatever changes a project or its timeline takes this lock first, and before any job's."""
    query = sa.select(projects).where(projects.c.id == project_id, owned_by(user_id))
    row = (await tx.execute(query.with_for_update(key_share=True) if lock else query)).first()
    if row is None:
        raise NoSuch("project")
    [project] = await with_clips(tx, [row])
    return project


async def with_clips(tx: Transaction, rows: Sequence[Row]) -> list[Project]:
    theirs = clips.c.project_id.in_([row.id for row in rows])
    query = sa.select(clips).where(theirs, clips.c.deleted_at.is_(None))
    by_project = defaultdict(list)
    for clip in await tx.execute(query.order_by(clips.c.position)):
        by_project[clip.project_id].append(clip)
    return [Project(row, by_project[row.id]) for row in rows]
