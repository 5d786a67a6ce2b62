"""Reading balances: one statement while the cache is right, a healing transaction once not."""

from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

from coinslot.billing_ledger.ledger import store
from coinslot.billing_ledger.ledger.rules.account import AccountKey, Balance
from coinslot.chassis.database import Database

_CACHED = """
    SELECT unit, available_milli, held_milli, debt_milli, resets_at, expires_at, due_at
    FROM accounts WHERE user_id = $1
"""
_CACHED_IN_UNIT = f"{_CACHED} AND unit = $2"


async def read(
    database: Database, now: datetime, user_id: UUID, units: Sequence[str]
) -> list[Balance]:
    """A balance for each unit, in order."""
    if len(units) == 1:
        rows = await database.fetch(_CACHED_IN_UNIT, user_id, units[0])
    else:
        rows = await database.fetch(_CACHED, user_id)
    found = {row[0]: Balance(*row) for row in rows}
    lapsed = [AccountKey(user_id, b.unit) for b in found.values() if b.due_at and b.due_at <= now]
    if lapsed:
        async with database.transaction() as tx:
            found |= {balance.unit: balance for balance in await store.heal(tx, now, lapsed)}
    return [found.get(unit) or Balance(unit) for unit in units]
