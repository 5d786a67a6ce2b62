"""Use cases on a project's drafts."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.records import fetch_all, fetch_first, fetch_one
from coinslot.media_worker import limits
from coinslot.media_worker.editor import choices
from coinslot.media_worker.editor.choices import Saved
from coinslot.media_worker.editor.drafts import overrides
from coinslot.media_worker.editor.projects import store
from coinslot.media_worker.editor.projects.store import Project
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.tables import drafts


@dataclass(frozen=True)
class Content:
    name: str
    edit_overrides: Sequence[Saved]
    export_settings: Saved


@dataclass(frozen=True)
class Draft(Content):
    id: UUID
    updated_at: datetime


async def find(tx: Transaction, project: Project, draft_id: UUID) -> Draft:
    query = sa.select(drafts).where(drafts.c.project_id == project.id, drafts.c.id == draft_id)
    if draft := await fetch_first(tx, Draft, query):
        return draft
    raise NoSuch("draft")


@dataclass(frozen=True)
class Drafts:
    database: Database
    clock: Clock

    async def all(self, user_id: UUID, project_id: UUID) -> Sequence[Draft]:
        query = sa.select(drafts).where(drafts.c.project_id == project_id)
        async with self.database.transaction() as tx:
            await store.load(tx, user_id, project_id)
            return await fetch_all(tx, Draft, query.order_by(drafts.c.position.desc()))

    async def get(self, user_id: UUID, project_id: UUID, draft_id: UUID) -> Draft:
        async with self.database.transaction() as tx:
            return await find(tx, await store.load(tx, user_id, project_id), draft_id)

    async def save(
        self, user_id: UUID, project_id: UUID, draft_id: UUID | None, content: Content
    ) -> Draft:
        """Replace a draft, or add one if there is no id."""
        choices.export_options(content.export_settings)
        values = vars(content) | {"updated_at": self.clock.now()}
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id, lock=True)
            await overrides.applied(tx, project, content.edit_overrides)
            if draft_id:
                await find(tx, project, draft_id)
                update = drafts.update().values(values).where(drafts.c.id == draft_id)
                return await fetch_one(tx, Draft, update.returning(drafts))
            count = sa.select(sa.func.count()).where(drafts.c.project_id == project_id)
            if (await tx.execute(count)).scalar_one() >= limits.MAX_DRAFTS:
                raise LimitReached(f"A project can have at most {limits.MAX_DRAFTS} drafts.")
            insert = drafts.insert().values(id=uuid4(), project_id=project_id, **values)
            return await fetch_one(tx, Draft, insert.returning(drafts))

    async def delete(self, user_id: UUID, project_id: UUID, draft_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await find(tx, await store.load(tx, user_id, project_id, lock=True), draft_id)
            await tx.execute(drafts.delete().where(drafts.c.id == draft_id))
