"""ReceiptService."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from coinslot.api.payments.v1 import receipts_pb2 as pb
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.payments.tables import paid_tiers, purchases
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.call import Call

KeyFinder = Callable[[str], Awaitable[str | None]]


@dataclass(frozen=True)
class ReceiptRpc:
    database: Database
    key_finders: Sequence[KeyFinder]

    async def find_receipt(
        self, request: pb.FindReceiptRequest, call: Call
    ) -> pb.FindReceiptResponse:
        store_id = request.store_id.strip()
        keys = [store_id, f"sandbox:{store_id}"]
        keys += [key for find in self.key_finders if (key := await find(store_id))]
        # Naming the providers lets the index on (provider, key) answer.
        selects = (
            sa.select(table.c.user_id, table.c.provider, table.c.product).where(
                table.c.provider.in_([provider.value for provider in Provider]),
                table.c.key.in_(keys),
            )
            for table in (purchases, paid_tiers)
        )
        async with self.database.transaction() as tx:
            rows = await tx.execute(sa.union(*selects).order_by("provider", "user_id", "product"))
        matches = [
            pb.ReceiptMatch(user_id=str(user_id), provider=provider, product=product)
            for user_id, provider, product in rows
        ]
        # The audit log keeps who was shown, as it does for a search of users.
        call.after = reply = pb.FindReceiptResponse(matches=matches)
        return reply
