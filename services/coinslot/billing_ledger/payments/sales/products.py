"""Which of the catalog's products a sale is of."""

from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.payments.sales.facts import Sale
from coinslot.catalog import Catalog
from coinslot.catalog.products import Product


class SoldProducts:
    def __init__(self, catalog: Catalog, provider: Provider) -> None:
        self.catalog = catalog
        self._names = {
            (store_id, bool(product.interval)): name
            for name, product in catalog.products.items()
            for store_id in _ids(provider, name, product)
        }

    def name_of(self, sale: Sale) -> str:
        """Empty if the catalog lacks it. Google's `PRODUCT:BASE_PLAN` also matches `PRODUCT`."""
        ids = sale.product_id, sale.product_id.partition(":")[0]
        return next(
            filter(None, (self._names.get((id_, bool(sale.expires_at))) for id_ in ids)), ""
        )

    def of(self, sale: Sale) -> Product | None:
        return self.catalog.products.get(self.name_of(sale))

    def is_shared_without_credit(self, sale: Sale) -> bool:
        product = self.of(sale)
        return sale.family_shared and product is not None and product.family_sharing != "full"


def _ids(provider: Provider, name: str, product: Product) -> list[str | None]:
    if provider is Provider.APPLE:
        return [product.apple_id]
    if provider is Provider.GOOGLE:
        return [product.google_id]
    return [*product.revenuecat_ids] or [name]
