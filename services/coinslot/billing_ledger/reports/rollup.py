"""Adds new journal entries to the sums that reports read. The ledger's writes know nothing of it.

An entry's position is taken before its transaction commits, so a lower position can appear after a
higher one. `rollup.unread` is therefore the set of all positions not yet summed, and not a cursor.
"""

import sqlalchemy as sa

from coinslot.billing_ledger.reports.spans import LENGTHS, USER_LENGTHS
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, advisory_lock

BATCH = 10_000
_IDLE_SECONDS = 10
# Between the batches of a backlog, so that it never takes a whole core from the database.
_PAUSE_SECONDS = 0.5

# Lookups are subqueries and not joins, so that no plan scans a table for a batch of a few entries.
_ADD = sa.text(r"""
    WITH entries AS MATERIALIZED (
        SELECT entry.*, date_bin('15 minutes', created_at, 'epoch') AS quarter
        FROM rollup, unnest(unread) AS gap, LATERAL (
            SELECT * FROM journal WHERE position >= lower(gap) AND position < upper(gap)
            ORDER BY position LIMIT :batch
        ) AS entry
        LIMIT :batch
    ),
    by_reason AS (
        SELECT quarter, unit,
            -- A refund has a reason of its own, and counts against what its charge was for.
            CASE kind WHEN 'usage' THEN reason
                ELSE (SELECT reason FROM charges WHERE id = charge_id) END AS reason,
            sum(amount_milli * (kind = 'usage')::int) AS used,
            sum(amount_milli * (kind = 'refund')::int) AS refunded
        FROM entries WHERE kind IN ('usage', 'refund') GROUP BY 1, 2, 3
    ),
    by_item AS MATERIALIZED (
        -- Any other reason is a team's own text, which may be different for every charge.
        SELECT quarter, unit, used, refunded,
            CASE WHEN reason ~ '^(proxy:[^:]+:.+|Task [a-z][a-z0-9_]*|Video [a-z ]+|gpu_session)$'
                THEN regexp_replace(reason, ' \([a-z ]+\)$', '') ELSE '' END AS item
        FROM by_reason
    ),
    items_added AS (
        INSERT INTO use_by_item AS old
        SELECT span, date_bin(span, quarter, 'epoch'), unit, item, sum(used), sum(refunded)
        FROM by_item, unnest(CAST(:lengths AS interval[])) AS span GROUP BY 1, 2, 3, 4
        ON CONFLICT (span, starts_at, unit, item) DO UPDATE
        SET used_milli = old.used_milli + excluded.used_milli,
            refunded_milli = old.refunded_milli + excluded.refunded_milli
    ),
    users_added AS (
        INSERT INTO use_by_user AS old
        SELECT span, date_bin(span, quarter, 'epoch'), unit, user_id, sum(amount_milli)
        FROM entries, unnest(CAST(:user_lengths AS interval[])) AS span
        WHERE kind = 'usage' GROUP BY 1, 2, 3, 4
        ON CONFLICT (span, starts_at, unit, user_id) DO UPDATE
        SET used_milli = old.used_milli + excluded.used_milli
    ),
    by_grant AS MATERIALIZED (
        SELECT quarter, unit, change, lot.*
        FROM (
            SELECT quarter, unit, grant_id,
                sum(CASE target WHEN 'grant' THEN amount_milli ELSE -amount_milli END) AS change
            FROM entries WHERE grant_id IS NOT NULL GROUP BY 1, 2, 3
        ) AS moved, LATERAL (
            SELECT expires_at, CASE
                WHEN allowance <> '' THEN 'allowances'
                -- A team's server can give any reason, so the purchase itself must exist.
                WHEN reason = 'purchase' AND pg_input_is_valid(reference, 'uuid') THEN coalesce(
                    (SELECT 'bought' FROM purchases WHERE id = CAST(reference AS uuid)), 'given')
                ELSE 'given' END AS kind
            FROM grants WHERE id = grant_id LIMIT 1
        ) AS lot
    ),
    changes AS (
        SELECT quarter, unit, kind, change FROM by_grant
        UNION ALL
        -- An expiry reaches the journal only when its account is next used. So each change to an
        -- expiring grant, that entry included, is cancelled from the moment when the grant ends.
        SELECT greatest(quarter, date_bin('15 minutes', expires_at, 'epoch')), unit, kind, -change
        FROM by_grant WHERE expires_at IS NOT NULL
        UNION ALL
        SELECT quarter, unit, 'debt',
            CASE source WHEN 'debt' THEN amount_milli ELSE -amount_milli END
        FROM entries WHERE 'debt' IN (source, target)
    ),
    changes_added AS (
        INSERT INTO outstanding_changes AS old
        SELECT span, date_bin(span, quarter, 'epoch'), unit, kind, sum(change)
        FROM changes, unnest(CAST(:lengths AS interval[])) AS span GROUP BY 1, 2, 3, 4
        ON CONFLICT (span, starts_at, unit, kind) DO UPDATE
        SET change_milli = old.change_milli + excluded.change_milli
    ),
    marked AS (
        UPDATE rollup SET unread = unread - positions
        FROM (SELECT range_agg(int8range(position, position + 1)) FROM entries) AS read (positions)
        WHERE positions IS NOT NULL
    )
    SELECT count(*) FROM entries
""")
# A transaction that rolled back leaves a gap for good. A gap that was there a day ago is such a
# one. The day is the database's own, since it is measured against real transactions.
_FORGET_GAPS = sa.text("""
    UPDATE rollup SET unread = unread - int8multirange(int8range(0, noted_position)),
        noted_position = (SELECT max(lower(gap)) FROM unnest(unread) AS gap), noted_at = now()
    WHERE noted_at < now() - interval '1 day'
""")
# One probe, to spare an idle ledger the planning of `_ADD`.
_ANY_UNREAD = """
    SELECT FROM rollup, unnest(unread) AS gap, LATERAL (
        SELECT FROM journal WHERE position >= lower(gap) AND position < upper(gap)
        ORDER BY position LIMIT 1
    ) AS entry LIMIT 1
"""


class Rollup:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._behind = False

    async def step(self) -> None:
        await self._clock.sleep(_PAUSE_SECONDS if self._behind else _IDLE_SECONDS)
        self._behind = not await self.add_batch()

    async def add_batch(self) -> bool:
        """Say whether the sums now have every entry that was committed before the call."""
        if not await self._database.fetch(_ANY_UNREAD):
            return True
        async with self._database.transaction() as tx:
            await advisory_lock(tx, "rollup")
            parameters = {"batch": BATCH, "lengths": LENGTHS, "user_lengths": USER_LENGTHS}
            added: int = (await tx.execute(_ADD, parameters)).scalar_one()
            if added < BATCH:
                await tx.execute(_FORGET_GAPS)
        return added < BATCH
