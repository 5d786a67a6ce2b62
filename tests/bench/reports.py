"""The console's overview and a customer's page with 1,000,000 journal entries, against 10,000.

Both journals have 1,000 users, six items and 180 days, and a purchase for every 100 entries. A
tenth of the entries are the customer's. The overview has 30 days and the 30 before, in a zone that
is 5:45 ahead of UTC.
"""

import asyncio
import statistics
import time
from functools import partial
from uuid import UUID

import asyncpg

from coinslot.cli.admin.administrators import create_administrator
from tests.bench import balance
from tests.bench.rows import Row, alternately
from tests.console.browser import Browser, Page
from tests.processes import Up
from tests.stack import ADMIN_PASSWORD, ok

LONG, SHORT = 1_000_000, 10_000
PAGES = {"The overview": "/console", "A customer's page": "/console/customers/{}"}
ZONE = "Asia/Kathmandu"
REPORT = f"/api/v1/admin/report?compare=true&time_zone={ZONE}"
LOADS = {"a report": REPORT, "a whole overview": "/console"}
ADMIN = {"email": "bench@example.com", "password": ADMIN_PASSWORD}

# Written directly, with no foreign key checked. The balances no longer follow from the journal.
_FILL = """
    SET search_path = billing_ledger;
    SET session_replication_role = replica;
    SELECT setseed(0);
    CREATE TEMPORARY TABLE made AS
    SELECT n, md5('charge' || n)::uuid AS charge_id,
        CASE WHEN n % 10 = 0 THEN '{customer}'::uuid
            ELSE md5(floor(random() * 999)::text)::uuid END AS user_id,
        (ARRAY['proxy:chat:small', 'proxy:chat:large', 'proxy:photo:POST /upscale', 'Task restyle',
            'gpu_session', 'Our own'])[1 + floor(random() * 6)] AS reason,
        now() - interval '180 days' * (1 - n / {entries}.0) AS created_at
    FROM generate_series(1, {entries}) AS n;

    INSERT INTO grants (id, user_id, unit, kind, amount_milli, reason, reference, free_milli,
        cycle, allowance, drains_first, excess_milli)
    SELECT DISTINCT user_id, user_id, 'gpu_seconds', 'permanent', 1, 'welcome', '', 0,
        0, '', false, 0
    FROM made;

    INSERT INTO journal (user_id, unit, kind, source, target, amount_milli, grant_id, cycle,
        charge_id, reason, reference, created_at)
    SELECT user_id, 'gpu_seconds', 'usage', 'grant', 'consumed', 1 + n % 50 * 100, user_id, 0,
        charge_id, reason, '', created_at
    FROM made ORDER BY n;

    INSERT INTO purchases (id, provider, key, user_id, product, quantity, status, amount_milli,
        currency, sandbox, purchased_at, credits, reversed_part, reversed_whole, reversed_as_of)
    SELECT charge_id, 'stripe', n, user_id,
        CASE WHEN n % 3 = 0 THEN 'hobby_monthly' ELSE 'gpu_10_minutes' END, 1, 'paid', 1990,
        'usd', false, created_at,
        CASE WHEN n % 3 = 0 THEN '{{}}' ELSE '{{"gpu_seconds": 600000}}' END::jsonb, 0, 1, 0
    FROM made WHERE n % 101 = 0;
"""


async def fill(up, entries):
    """Returns the customer's id, once the journal is summed. `up.http` is then signed in."""
    customer, url = await up.sign_in(), up.environment["COINSLOT_DATABASE_URL"]
    await create_administrator(url, *ADMIN.values(), replace=False)
    token = ok(await up.http.post("/api/v1/admin/login", json=ADMIN))["token"]
    up.http.headers["authorization"] = f"Bearer {token}"
    database = await asyncpg.connect(url)
    await database.execute(_FILL.format(customer=UUID(customer.id), entries=entries))
    started = time.monotonic()
    while (response := await up.http.get(REPORT)).status_code == 503:
        pass
    print(f"Summed {entries:,} entries in {time.monotonic() - started:.1f} s.")
    used = ok(response)["report"]["units"][0]["used"]
    assert 0.9 < used / (entries / 6 * 2.45) < 1.1, used
    await database.execute("VACUUM ANALYZE")
    await database.close()
    await Browser(up.http).sign_in(ADMIN["email"])
    up.http.cookies["console_zone"] = ZONE
    return customer.id


async def milliseconds(up, path):
    times = []
    for _ in range(3):
        started = time.perf_counter()
        response = await up.http.get(path)
        times.append(time.perf_counter() - started)
        assert response.status_code == 200, response.text
    page = Page(None, response)
    assert not page.errors, page
    assert "restyle" in page.text, page
    return 1000 * statistics.median(times)


async def beside(up, path, trial):
    """A trial's result while somebody asks for a path each second."""

    async def keep_asking():
        while True:
            _, response = await asyncio.gather(asyncio.sleep(1), up.http.get(path))
            assert response.status_code == 200

    async with asyncio.TaskGroup() as group:
        asking = group.create_task(keep_asking())
        result = await trial()
        asking.cancel()
    return result


async def measure(folder):
    async with (
        Up(folder / "long", COINSLOT_RATE_LIMITS="off") as long,
        Up(folder / "short", COINSLOT_RATE_LIMITS="off") as short,
    ):
        customers = {long: await fill(long, LONG), short: await fill(short, SHORT)}
        rows = []
        for name, path in PAGES.items():
            trials = [partial(milliseconds, up, path.format(one)) for up, one in customers.items()]
            label = f"{name}, 1,000,000 entries against 10,000"
            rows.append(Row(label, "ms", *await alternately(*trials), at_most=2))
        reads = balance.reads(long.port, [await long.sign_in() for _ in range(20)])
        *busy, alone = await alternately(
            *(partial(beside, long, path, reads) for path in LOADS.values()), reads
        )
    return rows + [
        Row(f"Balance read, beside {name} each second", "/s", rate, alone, at_least=0.9)
        for name, rate in zip(LOADS, busy, strict=True)
    ]
