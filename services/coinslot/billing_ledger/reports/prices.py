"""Which purchases are payments, and of how much. These are parts of SQL statements."""

import json

from coinslot.catalog import Catalog, milli

# A purchase stores 0 both when it was free and when its store gave no price. A sale at Apple or
# RevenueCat says when it was free. Google Play gives a currency only along with a price.
PRICE_IS_KNOWN = """(
    purchases.amount_milli > 0 OR purchases.provider IN ('stripe', 'code', 'test') OR coalesce(
        (
            SELECT facts @> '{"free_trial": true}' OR facts @> '{"family_shared": true}'
            FROM (TABLE apple_transactions UNION ALL TABLE revenuecat_transactions) AS sale
            WHERE sale.key = purchases.key LIMIT 1
        ),
        purchases.currency <> ''
    )
)"""

# Paid purchases that were not free. `price_milli` is null if it is unknown. A test purchase takes
# no money, and stands for its product's price.
PAYMENTS = f"""(
    SELECT * FROM (
        SELECT *, CASE
            WHEN provider = 'test' THEN CAST(CAST(:prices AS jsonb) ->> product AS bigint)
            WHEN {PRICE_IS_KNOWN} THEN amount_milli
        END AS price_milli
        FROM purchases WHERE status = 'paid'
    ) AS priced WHERE price_milli IS DISTINCT FROM 0
)"""  # noqa: S608


def catalog_prices(catalog: Catalog) -> str:
    """The `:prices` of `PAYMENTS`."""
    return json.dumps({name: milli(p.price) for name, p in catalog.products.items() if p.price})
