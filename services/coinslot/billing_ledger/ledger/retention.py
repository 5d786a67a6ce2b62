"""Deletes old receipts of holds, captures, releases and debits.

Every other receipt is kept for good. Without its receipt, a repeated grant, refund or clawback
could give credit twice, whereas a repeated spend can at worst charge again.
"""

import re
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.ledger.arrays import arrays
from coinslot.billing_ledger.ledger.tables import receipts
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database

PAGE = 2000

# The reply to a hold or a debit starts with its charge's id, as field 1. A receipt does not say
# which call it is for, so this id is what tells it from a grant's.
_LEADING_ID = re.compile(rb"\x0a\x24([0-9a-f-]{36})")
_KEY = (receipts.c.user_id, receipts.c.key)
_PAGE = sa.select(*_KEY, receipts.c.reply, receipts.c.created_at).order_by(*_KEY)
# A hold that still holds credit keeps its receipt, or a repeat would hold the credit twice.
_DELETE = sa.text("""
    DELETE FROM receipts r
    USING unnest(CAST(:all_user_id AS uuid[]), CAST(:all_key AS text[]), CAST(:all_id AS uuid[]))
        AS old (user_id, key, charge_id)
    WHERE (r.user_id, r.key) = (old.user_id, old.key) AND (
        SELECT c.earmarks = '[]' OR c.expires_at <= :now FROM charges c WHERE c.id = old.charge_id
    )
""")


async def forget_old_receipts(database: Database, clock: Clock, kept: timedelta) -> None:
    """It walks the primary key, so that no write has to keep an index by age."""
    now, query = clock.now(), _PAGE
    while True:
        async with database.transaction() as tx:
            page = (await tx.execute(query.limit(PAGE))).all()
            old = [
                (user_id, key, charge_id)
                for user_id, key, reply, created_at in page
                if created_at < now - kept and (charge_id := _charge_of(key, reply))
            ]
            if old:
                await tx.execute(_DELETE, arrays(("user_id", "key", "id"), old) | {"now": now})
        if len(page) < PAGE:
            return
        query = _PAGE.where(sa.tuple_(*_KEY) > (page[-1].user_id, page[-1].key))


def _charge_of(key: str, reply: bytes) -> UUID | None:
    """For a grant's receipt it gives the grant's id, which no charge has."""
    prefix, _, hold_id = key.partition(":")
    if prefix in ("capture", "release"):
        return UUID(hold_id)
    found = _LEADING_ID.match(reply)
    return UUID(found[1].decode()) if found else None
