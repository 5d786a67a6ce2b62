"""Reading balances: one statement while the cache is right, a healing transaction once not."""

from collections.abc import Sequence
from datetime import datetime
from typing import ClassVar, Protocol
from uuid import UUID

from coinslot.billing_ledger.ledger import store
from coinslot.billing_ledger.ledger.rules.account import AccountKey, Balance
from coinslot.chassis.database import Database

_CACHED = """
    SELECT unit, available_milli, held_milli, debt_milli, resets_at, expires_at, due_at
    FROM accounts WHERE user_id = $1
"""
_CACHED_IN_UNIT = f"{_CACHED} AND unit = $2"
_NO_BALANCE = "SELECT NULL, NULL, NULL, NULL, NULL, NULL, NULL"


class Arrivals(Protocol):
    """Credit that is stored outside the ledger, and not yet granted."""

    # A query that has a row if the user $1 has any.
    WAITING: ClassVar[str]

    async def settle(self, user_id: UUID) -> None:
        """Grant it, without waiting on another company's service."""


async def read(
    database: Database,
    now: datetime,
    user_id: UUID,
    units: Sequence[str],
    arrivals: Arrivals | None = None,
) -> list[Balance]:
    """A balance for each unit, in order."""
    sql, *arguments = (_CACHED_IN_UNIT, units[0]) if len(units) == 1 else (_CACHED,)
    if arrivals:
        sql = f"{sql} UNION ALL {_NO_BALANCE} WHERE EXISTS ({arrivals.WAITING})"
    rows = await database.fetch(sql, user_id, *arguments)
    if arrivals and any(row[0] is None for row in rows):
        await arrivals.settle(user_id)
        return await read(database, now, user_id, units)
    found = {row[0]: Balance(*row) for row in rows}
    lapsed = [AccountKey(user_id, b.unit) for b in found.values() if b.due_at and b.due_at <= now]
    if lapsed:
        async with database.transaction() as tx:
            found |= {balance.unit: balance for balance in await store.heal(tx, now, lapsed)}
    return [found.get(unit) or Balance(unit) for unit in units]
