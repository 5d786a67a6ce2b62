"""Subscribers and trials. Both follow from payments, since a subscription keeps no history."""

import json
from datetime import datetime, timedelta

import sqlalchemy as sa

from coinslot.api.reports.v1 import reports_pb2 as pb
from coinslot.billing_ledger.reports.days import Days
from coinslot.billing_ledger.reports.prices import PAYMENTS, catalog_prices
from coinslot.catalog import Catalog
from coinslot.chassis.db.database import Transaction

# So that a renewal which is a little late is neither a loss nor a new subscriber.
LEEWAY = timedelta(days=3)
# Long enough for a store to retry a first payment that failed.
CONVERSION_WINDOW = timedelta(days=30)

# A subscription's payment gives neither credit nor a tier by itself. A product that has left the
# catalog may have been yearly.
_KEPT = f"""(
    SELECT * FROM (
        SELECT *,
            CAST(coalesce(CAST(:intervals AS jsonb) ->> product, '1 year') AS interval) AS length
        FROM {PAYMENTS} AS payments
        WHERE credits = '{{}}' AND tier IS NULL AND reversed_part < reversed_whole
            AND (:include_sandbox OR NOT sandbox)
    ) AS kept WHERE length > '0'
)"""  # noqa: S608
# Each unbroken time of being a subscriber, counted by the days of its start and its end: 0 is
# before the range, and a number past its last day is after the range or still to come.
_SUBSCRIBERS = sa.text(f"""
    WITH paid AS (
        -- A payment for a change of plan covers only the rest of a period, hence `paid_through`.
        SELECT user_id, purchased_at, greatest(purchased_at, least(purchased_at + length, (
            SELECT max(paid_through) FROM paid_tiers
            WHERE user_id = kept.user_id AND provider = kept.provider AND subscription
        ))) + :leeway AS until
        FROM {_KEPT} AS kept
        WHERE purchased_at < :end AND purchased_at + length + :leeway >= :start
            AND purchased_at >= :start - interval '1 year 1 month'
    ),
    times AS (
        SELECT unnest(range_agg(tstzrange(purchased_at, until))) AS time FROM paid GROUP BY user_id
    )
    SELECT width_bucket(lower(time), CAST(:midnights AS timestamptz[])),
        width_bucket(upper(time), CAST(:midnights AS timestamptz[])), count(*)
    FROM times GROUP BY 1, 2
""").bindparams(  # noqa: S608
    sa.bindparam("leeway", LEEWAY), sa.bindparam("start", type_=sa.DateTime(timezone=True))
)
_TRIALS = sa.text(f"""
    WITH tried AS (
        SELECT coalesce(account_id, user_id) AS user_id, provider, started_at, ends_at
        FROM trials LEFT JOIN guests ON guests.id = user_id
        WHERE ends_at >= :start AND started_at < :end
    )
    SELECT count(DISTINCT user_id) FILTER (WHERE started_at >= :start) AS started,
        count(DISTINCT user_id) FILTER (WHERE ends_at < :end) AS ended,
        count(DISTINCT user_id) FILTER (WHERE ends_at < :end AND EXISTS (
            SELECT FROM {_KEPT} AS kept
            WHERE user_id = tried.user_id AND purchased_at BETWEEN started_at AND ends_at + :window
                -- A store may report the trial itself as a purchase with no price.
                AND (provider, purchased_at) <> (tried.provider, started_at)
            OFFSET 0
        )) AS converted,
        EXISTS (SELECT FROM trials_recorded WHERE since > :start) AS incomplete
    -- A subscription doesn't say whether it is from a sandbox, but its purchases do.
    FROM tried WHERE :include_sandbox OR (
        SELECT bool_and(sandbox) FROM purchases
        WHERE user_id = tried.user_id AND provider = tried.provider
    ) IS NOT TRUE
""").bindparams(window=CONVERSION_WINDOW)  # noqa: S608


async def count(
    tx: Transaction, catalog: Catalog, days: Days, now: datetime, *, include_sandbox: bool
) -> tuple[pb.Subscribers, pb.Trials]:
    # Nothing has happened after now, so the days to come have no length.
    midnights = [min(midnight, now + timedelta.resolution) for midnight in days.midnights]
    intervals = {n: f"1 {p.interval}" if p.interval else "0" for n, p in catalog.products.items()}
    parameters = {
        "prices": catalog_prices(catalog),
        "intervals": json.dumps(intervals),
        "include_sandbox": include_sandbox,
        "start": midnights[0],
        "end": midnights[-1],
    }
    began, ended = [0] * (days.count + 2), [0] * (days.count + 2)
    for first, last, users in await tx.execute(_SUBSCRIBERS, parameters | {"midnights": midnights}):
        began[first] += users
        ended[last] += users
    subscribers = pb.Subscribers(
        at_start=began[0] - ended[0],
        new=sum(began[1:-1]),
        lost=sum(ended[1:-1]),
        at_end=ended[-1],
        daily_new=began[1:-1],
        daily_lost=ended[1:-1],
    )
    return subscribers, pb.Trials(**(await tx.execute(_TRIALS, parameters)).one()._asdict())
