"""A balance read beside 1,000,000 journal entries, 100,000 of them the reader's, against 1,000."""

from functools import partial
from uuid import UUID

import asyncpg

from tests.bench import load
from tests.bench.rows import Row, alternately
from tests.processes import Up

# Copies of a real entry. The journal no longer adds up, but a read doesn't look at what it says.
_FILL = """
    INSERT INTO billing_ledger.journal
        (user_id, unit, kind, source, target, amount_milli, grant_id, cycle, reason, reference,
         created_at)
    SELECT CASE WHEN n % 10 = 0 THEN user_id ELSE md5((n % 9999)::text)::uuid END,
           unit, kind, source, target, amount_milli, grant_id, cycle, reason, reference, created_at
    FROM (SELECT * FROM billing_ledger.journal WHERE user_id = $1 AND unit = 'gpu_seconds' LIMIT 1)
         AS entry, generate_series(1, $2) AS n
"""


async def reader(up, entries):
    user = await up.sign_in()
    database = await asyncpg.connect(up.environment["COINSLOT_DATABASE_URL"])
    await database.execute(_FILL, UUID(user.id), entries)
    await database.execute("VACUUM ANALYZE billing_ledger.journal")
    await database.close()
    request = load.get("/credits/balance", authorization=f"Bearer {user.token}")
    return partial(load.per_second, up.port, [request])


async def measure(folder):
    async with (
        Up(folder / "long", COINSLOT_RATE_LIMITS="off") as long,
        Up(folder / "short", COINSLOT_RATE_LIMITS="off") as short,
    ):
        rates = await alternately(await reader(long, 1_000_000), await reader(short, 1000))
    return [Row("Balance read, 1,000,000 entries against 1,000", "/s", *rates, at_least=0.9)]
