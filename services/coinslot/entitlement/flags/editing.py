"""What an administrator does with flags."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from operator import itemgetter
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import NotFound
from coinslot.entitlement.errors import FlagExists, NoSuchUser, TooManyFlags
from coinslot.entitlement.flags.cache import FlagCache
from coinslot.entitlement.flags.rules import Flag
from coinslot.entitlement.members import store as members_store
from coinslot.entitlement.tables import flag_users, flags, members

MAX_FLAGS = 1000


@dataclass(frozen=True)
class FlagEditing:
    database: Database
    flag_cache: FlagCache

    async def create(self, flag: Flag) -> None:
        async with self.database.transaction() as tx:
            await advisory_lock(tx, "flags")
            names = set(await tx.scalars(sa.select(flags.c.name)))
            if flag.name in names:
                raise FlagExists(field="name")
            if len(names) >= MAX_FLAGS:
                raise TooManyFlags(MAX_FLAGS)
            await tx.execute(flags.insert().values(asdict(flag)))
        await self.flag_cache.refresh()

    async def get(self, name: str) -> Flag:
        async with self.database.transaction() as tx:
            return await _lock(tx, name)

    async def update(self, name: str, changes: Mapping[str, Any]) -> tuple[Flag, Flag]:
        """The flag as it was, and as it is."""
        async with self.database.transaction() as tx:
            before = await _lock(tx, name)
            after = replace(before, **changes)
            await tx.execute(flags.update().filter_by(name=name).values(asdict(after)))
        await self.flag_cache.refresh()
        return before, after

    async def delete(self, name: str) -> Flag:
        async with self.database.transaction() as tx:
            flag = await _lock(tx, name)
            await tx.execute(flags.delete().filter_by(name=name))
        await self.flag_cache.refresh()
        return flag

    async def allow_list(self, name: str, page: Page) -> tuple[list[UUID], str]:
        async with self.database.transaction() as tx:
            await _lock(tx, name)
            listed = sa.select(flag_users.c.user_id).filter_by(flag=name)
            return await page.fetch(tx, itemgetter("user_id"), listed, flag_users.c.position)

    async def allow(self, name: str, user_ids: Collection[UUID]) -> int:
        async with self.database.transaction() as tx:
            await _lock(tx, name)
            known = await members_store.lock_all(tx, user_ids)
            for user_id in user_ids:
                if user_id not in known:
                    raise NoSuchUser(user_id, "user_ids")
            theirs = members_store.among(members.c.user_id, user_ids)
            rows = sa.select(members.c.user_id, sa.literal(name)).where(theirs)
            added = insert(flag_users).from_select(["user_id", "flag"], rows)
            return (await tx.execute(added.on_conflict_do_nothing())).rowcount

    async def disallow(self, name: str, user_id: UUID) -> bool:
        async with self.database.transaction() as tx:
            await _lock(tx, name)
            removed = await tx.execute(flag_users.delete().filter_by(flag=name, user_id=user_id))
            return bool(removed.rowcount)


async def _lock(tx: Transaction, name: str) -> Flag:
    row = (await tx.execute(flags.select().filter_by(name=name).with_for_update())).first()
    if row is None:
        raise NotFound(f"name: there is no flag named {name}.", field="name")
    return Flag(*row)
