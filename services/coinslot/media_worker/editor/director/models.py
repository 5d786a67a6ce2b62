"""Use cases on the settings of language models: an administrator's, and a project's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.db.records import fetch_all, fetch_first, fetch_one
from coinslot.chassis.errors import Invalid
from coinslot.chassis.security import addresses
from coinslot.chassis.security.addresses import Networks
from coinslot.chassis.security.sealing import Sealer
from coinslot.media_worker import limits
from coinslot.media_worker.editor.projects import store
from coinslot.media_worker.errors import LimitReached, NoDirector, NoSuch
from coinslot.media_worker.tables import models

PROVIDERS = ("openai", "anthropic")


@dataclass(frozen=True)
class Model:
    id: UUID
    # None for a global model.
    project_id: UUID | None
    name: str
    provider: str
    base_url: str
    model: str
    sealed_key: bytes | None = field(repr=False)
    is_default: bool


class Owner(NamedTuple):
    """Whose project a model belongs to. A global model has no owner."""

    user_id: UUID
    project_id: UUID


async def offered(tx: Transaction, project_id: UUID | None) -> Sequence[Model]:
    """The models that a project may use, in order of preference."""
    c = models.c
    query = sa.select(models).where(sa.or_(c.project_id.is_(None), c.project_id == project_id))
    order = c.project_id.is_(None), c.is_default.desc(), c.position
    return await fetch_all(tx, Model, query.order_by(*order))


async def chosen(tx: Transaction, project_id: UUID, model_id: str) -> Model:
    for model in await offered(tx, project_id):
        if model_id in ("", str(model.id)):
            return model
    raise NoSuch("model") if model_id else NoDirector


@dataclass(frozen=True)
class Models:
    database: Database
    sealer: Sealer
    networks: Networks

    async def all(self, owner: Owner | None) -> Sequence[Model]:
        async with self.database.transaction() as tx:
            return await offered(tx, (await store.load(tx, *owner)).id if owner else None)

    async def add(self, owner: Owner | None, given: Mapping[str, Any]) -> Model:
        blank = {"base_url": "", "model": "", "api_key": "", "name": "", "provider": PROVIDERS[0]}
        values = self._columns(owner, blank | dict(given))
        async with self.database.transaction() as tx:
            theirs = await _lock(tx, owner)
            count = sa.select(sa.func.count()).where(theirs)
            if (await tx.execute(count)).scalar_one() >= limits.MAX_MODELS:
                raise LimitReached(f"There can be at most {limits.MAX_MODELS} models.")
            await _unset_other_default(tx, theirs, values)
            insert = models.insert().values(
                id=uuid4(), project_id=owner and owner.project_id, **values
            )
            return await fetch_one(tx, Model, insert.returning(models))

    async def change(
        self, owner: Owner | None, model_id: UUID, given: Mapping[str, Any]
    ) -> tuple[Model, Model]:
        """The model before, and after."""
        values = self._columns(owner, given)
        async with self.database.transaction() as tx:
            theirs = await _lock(tx, owner)
            this = sa.and_(theirs, models.c.id == model_id)
            if not (before := await fetch_first(tx, Model, sa.select(models).where(this))):
                raise NoSuch("model")
            moved = values.get("base_url", before.base_url) != before.base_url
            # Otherwise a key could be read, by having it sent to one's own server.
            if moved and before.sealed_key and "sealed_key" not in values:
                raise Invalid("api_key must be given again with a new base_url.", field="api_key")
            await _unset_other_default(tx, theirs, values)
            update = models.update().values(id=model_id, **values).where(this)
            return before, await fetch_one(tx, Model, update.returning(models))

    async def remove(self, owner: Owner | None, model_id: UUID) -> Model:
        async with self.database.transaction() as tx:
            delete = models.delete().where(await _lock(tx, owner), models.c.id == model_id)
            if model := await fetch_first(tx, Model, delete.returning(models)):
                return model
        raise NoSuch("model")

    def _columns(self, owner: Owner | None, given: Mapping[str, Any]) -> dict[str, Any]:
        values = {
            n: value.strip() if isinstance(value, str) else value for n, value in given.items()
        }
        if values.get("model") == "":
            raise Invalid("model must not be blank.", field="model")
        if "base_url" in values:
            url = values["base_url"] = values["base_url"].rstrip("/")
            host = addresses.host_of(url, "base_url")
            if "?" in url or "#" in url:
                raise Invalid("base_url must not have a query. A key goes in api_key.")
            if owner:
                addresses.check_literal(host, "base_url", self.networks)
        if (key := values.pop("api_key", None)) is not None:
            if not (key.isascii() and key.isprintable()):
                raise Invalid("api_key must be one line of ASCII.", field="api_key")
            values["sealed_key"] = self.sealer.seal(key.encode()) if key else None
        return values


async def _lock(tx: Transaction, owner: Owner | None) -> sa.ColumnElement[bool]:
    """Which models the owner may change."""
    if owner:
        return models.c.project_id == (await store.load(tx, *owner, lock=True)).id
    await advisory_lock(tx, "global models")
    return models.c.project_id.is_(None)


async def _unset_other_default(
    tx: Transaction, theirs: sa.ColumnElement[bool], values: Mapping[str, Any]
) -> None:
    if values.get("is_default"):
        await tx.execute(models.update().values(is_default=False).where(theirs))
