"""This replica's copy of the flags, so that reading their definitions costs no query."""

import asyncio
from collections.abc import Container
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.entitlement.flags.rules import Flag

BILLING_ENFORCEMENT = "billing_enforcement"

# Other services' gates keep an answer for 2 seconds more.
_REFRESH_SECONDS = 1
_ALL = "SELECT name, description, enabled, percentage, expires_at FROM flags"
_ALLOW_LISTS = "SELECT flag FROM flag_users WHERE user_id = $1"


class UserFlags(NamedTuple):
    on: list[str]
    enforcement_off: bool


class FlagCache:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._flags: dict[str, Flag] = {}
        # Refreshes take turns, so that a slow one can't overwrite a later one.
        self._turn = asyncio.Lock()

    def read(self, user_id: UUID, allow_lists: Container[str], now: datetime) -> UserFlags:
        on = [
            name
            for name, flag in self._flags.items()
            if flag.is_on(user_id, now, allow_listed=name in allow_lists)
        ]
        # Without the flag billing is enforced, so that no deployment is free by omission.
        return UserFlags(on, BILLING_ENFORCEMENT in self._flags and BILLING_ENFORCEMENT not in on)

    async def of_user(self, user_id: UUID) -> UserFlags:
        allow_lists = {row["flag"] for row in await self._database.fetch(_ALLOW_LISTS, user_id)}
        return self.read(user_id, allow_lists, self._clock.now())

    async def refresh(self) -> list[Flag]:
        async with self._turn:
            rows = await self._database.fetch(_ALL)
            self._flags = {row[0]: Flag(*row) for row in sorted(rows, key=lambda row: row[0])}
            return list(self._flags.values())

    async def keep_current(self) -> None:
        await self._clock.sleep(_REFRESH_SECONDS)
        await self.refresh()
