"""Gives each user a share of a pool's connections.

A transaction keeps its connection while it waits for a lock. Without shares, the calls of one user
whose row is locked would fill the pool, and every other user would wait too.
"""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from contextvars import ContextVar
from uuid import UUID
from weakref import WeakValueDictionary

# The one user whom the current call or event is about. Batches and periodic work have none.
current_user = ContextVar[UUID | None]("current_user", default=None)

_has_connection = ContextVar("has_connection", default=False)


def work_for(user_ids: Collection[UUID]) -> None:
    """For a call that can name many users: if it names only one, it uses that user's share."""
    if len(user_ids) == 1:
        current_user.set(*user_ids)


class UserShares:
    def __init__(self, pool_size: int) -> None:
        self._size = max(pool_size // 4, 1)
        self._shares = WeakValueDictionary[UUID, asyncio.Semaphore]()

    @asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        """Wait until the current user may take one more connection."""
        user_id = current_user.get()
        # A transaction that is opened inside another must not wait for the outer one to end.
        if user_id is None or _has_connection.get():
            yield
            return
        async with self._shares.setdefault(user_id, asyncio.Semaphore(self._size)):
            _has_connection.set(True)
            try:
                yield
            finally:
                _has_connection.set(False)
