"""Finds the catalog's product for one of Google's."""

from coinslot.catalog import Catalog
from coinslot.catalog.products import Product


class PlayProducts:
    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self._names = {
            (product.google_id, bool(product.interval)): name
            for name, product in catalog.products.items()
            if product.google_id
        }

    def name_of(self, google_id: str) -> str:
        """Empty if the catalog lacks it.

        A subscription is `PRODUCT:BASE_PLAN`, and a bare `PRODUCT` in the catalog matches any plan.
        """
        product_id, colon, _ = google_id.partition(":")
        ids = (google_id, bool(colon)), (product_id, bool(colon))
        return next((self._names[one] for one in ids if one in self._names), "")

    def find(self, google_id: str) -> Product | None:
        return self.catalog.products.get(self.name_of(google_id))

    def is_subscription(self, product_id: str) -> bool | None:
        """None if the catalog lacks it."""
        kinds = (kind for known, kind in self._names if known.partition(":")[0] == product_id)
        return next(kinds, None)

    def is_consumable(self, product_id: str) -> bool:
        """Google sells a consumed product again, and no longer restores it."""
        product = self.find(product_id)
        return product is not None and not product.tier

    def rank_of(self, google_id: str) -> float:
        product = self.find(google_id)
        return self.catalog.tiers[product.tier].rank if product and product.tier else float("-inf")
