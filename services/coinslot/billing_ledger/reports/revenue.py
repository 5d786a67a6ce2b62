"""Revenue, from purchases and paid invoices."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import sqlalchemy as sa

from coinslot.api.reports.v1 import reports_pb2 as pb
from coinslot.billing_ledger.reports.days import Days
from coinslot.billing_ledger.reports.prices import PAYMENTS, catalog_prices
from coinslot.catalog import Catalog
from coinslot.catalog.products import minor_units
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_all

_PURCHASES = sa.text(f"""
    SELECT width_bucket(purchased_at, CAST(:midnights AS timestamptz[])) - 1 AS day,
        product, provider AS store, sandbox,
        CASE WHEN price_milli IS NULL THEN '' ELSE currency END AS currency,
        count(*) AS payments,
        coalesce(sum(price_milli), 0) / 1000 AS gross,
        coalesce(sum(div(CAST(price_milli AS numeric) * reversed_part, reversed_whole)), 0) / 1000
            AS refunded
    FROM {PAYMENTS} AS payments WHERE purchased_at >= :start AND purchased_at < :end
    GROUP BY 1, 2, 3, 4, 5
""")  # noqa: S608
# Here `gross` is in the currency's smallest unit.
_INVOICES = sa.text("""
    SELECT width_bucket(paid_at, CAST(:midnights AS timestamptz[])) - 1 AS day,
        'reserved_slots' AS product, 'invoice' AS store, false AS sandbox, currency,
        count(*) AS payments, sum(total_minor) AS gross, 0.0 AS refunded
    FROM invoices WHERE paid_at >= :start AND paid_at < :end AND total_minor > 0
    GROUP BY 1, currency
""")


@dataclass(frozen=True, slots=True)
class DayOfSales:
    # From 0.
    day: int
    product: str
    store: str
    sandbox: bool
    # Empty if the price is unknown. The amounts then mean nothing.
    currency: str
    payments: int
    gross: Decimal
    refunded: Decimal


async def sales(tx: Transaction, catalog: Catalog, days: Days) -> list[DayOfSales]:
    when = {"midnights": days.midnights, "start": days.start, "end": days.end}
    bought = await fetch_all(tx, DayOfSales, _PURCHASES, prices=catalog_prices(catalog), **when)
    invoiced = await fetch_all(tx, DayOfSales, _INVOICES, **when)
    return bought + [replace(row, gross=row.gross / minor_units(row.currency)) for row in invoiced]


def net(rows: Sequence[DayOfSales]) -> Decimal:
    return sum((row.gross - row.refunded for row in rows), Decimal())


def summary(rows: Sequence[DayOfSales], day_count: int, sandbox_payments: int) -> pb.Revenue:
    by_currency, by_product = defaultdict(list), defaultdict(list)
    for row in rows:
        by_currency[row.currency].append(row)
        by_product[row.currency, row.product, row.store].append(row)
    unpriced = by_currency.pop("", [])
    products = [
        pb.ProductRevenue(product=product, store=store, **_totals(currency, sold))
        for (currency, product, store), sold in sorted(by_product.items())
    ]
    return pb.Revenue(
        currencies=(
            pb.CurrencyRevenue(
                daily_net=(float(net(day)) for day in _by_day(sold, day_count)),
                **_totals(currency, sold),
            )
            for currency, sold in sorted(by_currency.items())
        ),
        products=sorted(products, key=lambda line: (not line.currency, line.currency, -line.net)),
        unpriced_payments=payments(unpriced),
        daily_unpriced_payments=map(payments, _by_day(unpriced, day_count)),
        sandbox_payments=sandbox_payments,
    )


def payments(rows: Sequence[DayOfSales]) -> int:
    return sum(row.payments for row in rows)


def _totals(currency: str, rows: Sequence[DayOfSales]) -> dict[str, Any]:
    amounts = {
        "gross": float(sum(row.gross for row in rows)),
        "refunded": float(sum(row.refunded for row in rows)),
        "net": float(net(rows)),
    }
    return {"currency": currency, "payments": payments(rows), **(amounts if currency else {})}


def _by_day(rows: Sequence[DayOfSales], day_count: int) -> list[list[DayOfSales]]:
    days: list[list[DayOfSales]] = [[] for _ in range(day_count)]
    for row in rows:
        days[row.day].append(row)
    return days
