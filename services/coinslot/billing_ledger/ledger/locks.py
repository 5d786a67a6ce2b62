"""Locks accounts until the transaction ends, so that a locked account delays only its own user.

A batch skips a locked account. Any other transaction waits for it, but not for long.
"""

import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress

import asyncpg
import sqlalchemy as sa

from coinslot.billing_ledger.ledger import tables
from coinslot.billing_ledger.ledger.arrays import for_each_key, key_arrays
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.chassis.db.database import Transaction, attached
from coinslot.chassis.db.user_shares import current_user
from coinslot.chassis.errors import Unavailable

# Under the 15 s of a route, so that the caller learns the cause.
CALL_WAIT_SECONDS = 10
# Background work has other users' items queued behind it.
BACKGROUND_WAIT_SECONDS = 2
_CROWDED_WAIT_SECONDS = 1
_SHORTEST_WAIT_SECONDS = 0.02

# It makes the rows that are missing, and locks the others without writing to them. The time-out
# is set before the first row is locked, and reset after the last.
_LOCK = sa.text("""
    WITH made AS (
        INSERT INTO accounts (user_id, unit)
        SELECT user_id, unit
        FROM set_config('lock_timeout', :wait, true),
            unnest(CAST(:all_user_id AS uuid[]), CAST(:all_unit AS text[]))
                WITH ORDINALITY AS asked (user_id, unit, place)
        ORDER BY place
        ON CONFLICT (user_id, unit) DO UPDATE SET due_at = accounts.due_at WHERE false
        RETURNING true
    )
    SELECT set_config('lock_timeout', NULL, true), count(*) FROM made
""")
_KEY_COLUMNS = tables.accounts.c[AccountKey._fields]
_KEYS = sa.select(*_KEY_COLUMNS)
_EXISTING = for_each_key(_KEYS, *_KEY_COLUMNS)
_TRY_LOCK = for_each_key(_KEYS.with_for_update(key_share=True, skip_locked=True), *_KEY_COLUMNS)


class AccountBusy(Unavailable):
    code = "ACCOUNT_BUSY"
    default_detail = "This account is busy with another change. Try again shortly."


class LockWaiters:
    """Keeps half of the pool free of long waits, however many accounts are locked.

    Attach it to the ledger's `Database`.
    """

    def __init__(self, pool_size: int) -> None:
        self._most = max(pool_size // 2, 1)
        # When each wait that is under way began, the oldest first.
        self._began: list[float] = []

    @contextmanager
    def joined(self, wait_seconds: float) -> Iterator[float]:
        """Gives the time that one more waiter may wait."""
        now = time.monotonic()
        if len(self._began) >= self._most:
            left_seconds = self._began[self._most - 1] + _CROWDED_WAIT_SECONDS - now
            wait_seconds = min(wait_seconds, max(left_seconds, _SHORTEST_WAIT_SECONDS))
        self._began.append(now)
        try:
            yield wait_seconds
        finally:
            self._began.remove(now)


async def lock(tx: Transaction, keys: Iterable[AccountKey], wait_seconds: float = 0) -> None:
    """Lock accounts, or fail with `AccountBusy`. The one order rules out deadlock."""
    in_order = sorted(keys, key=lambda key: (key.user_id.int, key.unit))
    if not wait_seconds:
        wait_seconds = CALL_WAIT_SECONDS if current_user.get() else BACKGROUND_WAIT_SECONDS
    waiters = attached(tx, LockWaiters)
    with waiters.joined(wait_seconds) if waiters else nullcontext(wait_seconds) as seconds:
        try:
            await tx.execute(_LOCK, key_arrays(in_order) | {"wait": f"{seconds:.3f}s"})
        except sa.exc.DBAPIError as error:
            if not (error.orig and isinstance(error.orig.__cause__, asyncpg.LockNotAvailableError)):
                raise
            users = ", ".join(sorted({str(key.user_id) for key in in_order})[:3])
            raise AccountBusy(f"Another transaction has locked an account of {users}.") from None


async def try_lock(tx: Transaction, keys: Collection[AccountKey]) -> set[AccountKey]:
    """Lock those of the accounts that exist and that nobody else has locked, and say which."""
    return {AccountKey(*row) for row in await tx.execute(_TRY_LOCK, key_arrays(keys))}


async def lock_or_skip(tx: Transaction, keys: set[AccountKey]) -> set[AccountKey]:
    """Like `try_lock`, but it also makes and locks the accounts that are missing."""
    ours = await try_lock(tx, keys)
    if rest := keys - ours:
        busy = {AccountKey(*row) for row in await tx.execute(_EXISTING, key_arrays(rest))}
        if missing := rest - busy:
            ours |= await _make(tx, sorted(missing))
    return ours


async def _make(tx: Transaction, keys: list[AccountKey]) -> set[AccountKey]:
    """Make and lock accounts, except those that another transaction is making."""
    with suppress(AccountBusy):
        async with tx.begin_nested():
            await lock(tx, keys, _SHORTEST_WAIT_SECONDS)
        return set(keys)
    # An uncommitted row can't be seen or skipped, so halving is the way to find it.
    half = len(keys) // 2
    return await _make(tx, keys[:half]) | await _make(tx, keys[half:]) if half else set()
