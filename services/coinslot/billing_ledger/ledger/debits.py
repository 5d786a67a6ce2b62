"""Debits that arrive together share a transaction, and so its statements and its wait for the disk.

Only the plain ones succeed here. A repeat, a refusal or a locked account leaves a debit undone, and
its caller then does it alone, where each of those has its proper answer.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import sqlalchemy as sa
from google.protobuf.message import Message

from coinslot.billing_ledger.ledger import idempotency, store
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey
from coinslot.billing_ledger.ledger.rules.errors import InsufficientCredits
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Error
from coinslot.chassis.work.batcher import Batcher

# Under PostgreSQL's `deadlock_timeout`, so that in a deadlock it is the batch that gives way.
_IMPATIENCE = sa.text("SET LOCAL lock_timeout = '200ms'")


@dataclass(frozen=True, slots=True)
class Debit:
    write: idempotency.Write
    account: AccountKey
    # Takes the credit, and makes the reply. It refuses before it changes anything.
    take: Callable[[Account], Message]


class Debits:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self.together = Batcher("debits", self._try_all)

    async def _try_all(self, debits: list[Debit]) -> list[Message | None]:
        try:
            replies = await self._take_all(debits)
        except (Error, sa.exc.DBAPIError):
            replies = {}
        return [replies.get(place) for place in range(len(debits))]

    async def _take_all(self, debits: list[Debit]) -> dict[int, Message]:
        now, replies = self._clock.now(), {}
        async with self._database.transaction() as tx:
            await tx.execute(_IMPATIENCE)
            async with store.accounts(tx, now, {debit.account for debit in debits}) as accounts:
                for place, debit in enumerate(debits):
                    with suppress(InsufficientCredits):
                        replies[place] = debit.take(accounts[debit.account])
            done = [(debits[place].write, reply) for place, reply in replies.items()]
            await idempotency.keep_all(tx, now, done)
        return replies
