"""Reads the sums of the journal. Their cost depends on the range, and not on the journal's size."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.reports import spans
from coinslot.billing_ledger.reports.days import Days
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_all

# The rows of a table in each run of spans, with the number of the range that the run is part of.
# The offset keeps this an index scan for each run.
_ROWS = """
    unnest(
        CAST(:numbers AS int[]), CAST(:lengths AS interval[]),
        CAST(:starts AS timestamptz[]), CAST(:ends AS timestamptz[])
    ) AS run (number, length, since, until), LATERAL (
        SELECT * FROM {} WHERE span = length AND starts_at >= since AND starts_at < until OFFSET 0
    ) AS sums
"""
_USE = sa.text(f"""
    SELECT number AS day, unit, item,
        sum(used_milli) AS used_milli, sum(refunded_milli) AS refunded_milli
    FROM {_ROWS.format("use_by_item")} GROUP BY 1, 2, 3
""")  # noqa: S608
_HEAVIEST = sa.text(f"""
    WITH own AS (
        SELECT unit, user_id, sum(used_milli) AS used_milli
        FROM {_ROWS.format("use_by_user")} GROUP BY 1, 2
    ),
    with_guests AS (
        SELECT unit, coalesce(account_id, user_id) AS user_id, sum(used_milli) AS used_milli
        FROM own LEFT JOIN guests ON guests.id = user_id GROUP BY 1, 2
    )
    SELECT * FROM (
        SELECT *, row_number() OVER (PARTITION BY unit ORDER BY used_milli DESC, user_id) AS place
        FROM with_guests
    ) AS ranked WHERE place <= :limit ORDER BY place
""")  # noqa: S608
_OUTSTANDING = sa.text(f"""
    SELECT unit, kind, sum(change_milli) AS amount_milli
    FROM {_ROWS.format("outstanding_changes")} GROUP BY 1, 2 HAVING sum(change_milli) <> 0
""")  # noqa: S608


@dataclass(frozen=True, slots=True)
class DayOfUse:
    # From 0.
    day: int
    unit: str
    # The reason of the charges, which `items.py` reads.
    item: str
    used_milli: Decimal
    refunded_milli: Decimal


@dataclass(frozen=True, slots=True)
class UserUse:
    unit: str
    user_id: UUID
    used_milli: Decimal


@dataclass(frozen=True, slots=True)
class Outstanding:
    unit: str
    # `bought`, `given`, `allowances` or `debt`.
    kind: str
    amount_milli: Decimal


async def use(tx: Transaction, days: Days) -> list[DayOfUse]:
    return await fetch_all(tx, DayOfUse, _USE, **_runs(pairwise(days.midnights), spans.LENGTHS))


async def heaviest_users(tx: Transaction, days: Days, limit: int) -> list[UserUse]:
    """Up to `limit` for each unit. A merged guest's use is their account's."""
    runs = _runs([(days.start, days.end)], spans.USER_LENGTHS)
    return await fetch_all(tx, UserUse, _HEAVIEST, limit=limit, **runs)


async def outstanding(tx: Transaction, days: Days, now: datetime) -> list[Outstanding]:
    # Later spans hold the expiries that are still to come.
    end = min(days.end, spans.start_of_span(now, spans.QUARTER_HOUR) + spans.QUARTER_HOUR)
    runs = _runs([(spans.EPOCH, end)], spans.LENGTHS)
    return await fetch_all(tx, Outstanding, _OUTSTANDING, **runs)


def _runs(
    ranges: Iterable[tuple[datetime, datetime]], lengths: Sequence[timedelta]
) -> dict[str, Sequence[object]]:
    runs = [(n, *run) for n, ends in enumerate(ranges) for run in spans.cover(*ends, lengths)]
    names = ("numbers", "lengths", "starts", "ends")
    return {name: [run[column] for run in runs] for column, name in enumerate(names)}
