"""Renewing and invoicing 10,000 customers, against 1,000: the time, and the peak of memory."""

import time
import tracemalloc
from datetime import UTC, datetime

from tests import infrastructure
from tests.bench.rows import Row
from tests.billing_ledger.invoices.office import office

_CUSTOMERS = """
WITH c AS (
    INSERT INTO customers (user_id, status, currency, anchored_at, period, renews_at, changed_at)
    SELECT gen_random_uuid(), 'approved', 'usd', $2, 0, $2::timestamptz + '1 month', $2
    FROM generate_series(1, $1) RETURNING user_id
), r AS (
    INSERT INTO resources (id, user_id, plan, label, price_minor, currency, time_included, status,
        version, created_at, changed_at, sync_error)
    SELECT gen_random_uuid(), user_id, 'slot', 'Slot', 30000, 'usd', false, 'active', 1, $2, $2, ''
    FROM c RETURNING *
)
INSERT INTO activities (user_id, resource_id, version, kind, plan, label, status, rate_minor,
    rate_before_minor, occurred_at)
SELECT user_id, id, 1, 'provided', plan, label, status, price_minor, 0, $2 FROM r
"""


async def _renew(shared, count, traced=False):
    async with office(shared, datetime(2027, 1, 1, tzinfo=UTC)) as (books, _):
        await books.database.fetch(_CUSTOMERS, count, books.clock.now())
        await books.reconcile()
        await books.database.fetch("ANALYZE")
        books.clock.advance(days=31)
        if traced:
            tracemalloc.start()
        began = time.perf_counter()
        await books.renew()
        seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (await books.database.fetch("SELECT count(*) FROM invoices"))[0][0] == count
        return peak / 2**20 if traced else seconds


async def measure(folder):
    async with infrastructure.running(folder) as shared:
        await _renew(shared, 200)
        times = [await _renew(shared, count) for count in (10_000, 1_000)]
        peaks = [await _renew(shared, count, traced=True) for count in (10_000, 1_000)]
    return [
        Row("Renewing 10,000 customers, against 1,000", "s", *times, at_most=12),
        Row("Peak Python memory of the same", "MiB", *peaks, at_most=1.5),
    ]
