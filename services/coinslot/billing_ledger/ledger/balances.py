"""Reads balances from the cache, and first settles any account with a reset or expiry due."""

from collections import defaultdict
from collections.abc import Sequence
from typing import ClassVar, Protocol
from uuid import UUID

import asyncpg

from coinslot.billing_ledger.ledger import store
from coinslot.billing_ledger.ledger.rules.account import AccountKey, Balance
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.work.batcher import Batcher

_CACHED = """
    SELECT reader, unit, available_milli, held_milli, debt_milli, resets_at, expires_at, due_at
    FROM unnest($1::int[], $2::uuid[], $3::text[]) AS asked (reader, user_id, unit)
    JOIN accounts USING (user_id, unit)
"""
# A row with no balance, for each reader whose user has credit on its way.
_OR_ARRIVING = """
    UNION ALL SELECT asked.reader, NULL, NULL, NULL, NULL, NULL, NULL, NULL
    FROM unnest($1::int[], $2::uuid[]) AS asked (reader, user_id)
    WHERE EXISTS (SELECT FROM ({}) AS waiting WHERE waiting.user_id = asked.user_id OFFSET 0)
"""

Question = tuple[UUID, Sequence[str]]


class PendingCredit(Protocol):
    """Credit that is stored outside the ledger, and not yet granted."""

    # A query with a row, and its `user_id`, for each such credit.
    WAITING: ClassVar[str]

    async def process_pending(self, user_id: UUID) -> None:
        """Grant the user's pending credit, without calling a payment provider."""


class Balances:
    """Reads that arrive together share their statement."""

    def __init__(
        self, database: Database, clock: Clock, pending_credit: PendingCredit | None
    ) -> None:
        self._database = database
        self._clock = clock
        self._pending_credit = pending_credit
        self._sql = _CACHED + (
            _OR_ARRIVING.format(pending_credit.WAITING) if pending_credit else ""
        )
        self.reads = Batcher("balance.reads", self._fetch_all)

    async def read(self, user_id: UUID, units: Sequence[str]) -> list[Balance]:
        """A balance for each unit, in order."""
        rows = await self.reads.do((user_id, units))
        if self._pending_credit and any(row[1] is None for row in rows):
            await self._pending_credit.process_pending(user_id)
            rows = await self.reads.do((user_id, units))
        found = {row[1]: Balance(*row[1:]) for row in rows if row[1]}
        now = self._clock.now()
        due = [AccountKey(user_id, b.unit) for b in found.values() if b.due_at and b.due_at <= now]
        if due:
            async with self._database.transaction() as tx:
                found |= {
                    balance.unit: balance for balance in await store.settle_accounts(tx, now, due)
                }
        return [found.get(unit) or Balance(unit) for unit in units]

    async def _fetch_all(self, questions: list[Question]) -> list[list[asyncpg.Record]]:
        asked = [(n, user, unit) for n, (user, units) in enumerate(questions) for unit in units]
        by_reader = defaultdict(list)
        for row in await self._database.fetch(self._sql, *zip(*asked, strict=True)):
            by_reader[row[0]].append(row)
        return [by_reader[reader] for reader in range(len(questions))]
