"""Ties Stripe's prices to the catalog's products, and makes those that Stripe lacks."""

from collections.abc import AsyncIterator
from typing import Any

from stripe.params import PriceCreateParams, ProductCreateParams, ProductUpdateParams

from coinslot.billing_ledger.errors import NotConfigured
from coinslot.billing_ledger.providers.stripe import objects
from coinslot.billing_ledger.providers.stripe.client import Missing, Stripe
from coinslot.billing_ledger.providers.stripe.objects import Object, Price
from coinslot.catalog import Catalog
from coinslot.catalog.products import Product, minor_units
from coinslot.chassis.errors import Invalid


class NotSynced(NotConfigured):
    default_detail = "Stripe lacks this product's price. Run `coinslot stripe sync`."


def stripe_name(name: str) -> str:
    """A product's id and lookup key at Stripe, or a meter's event name."""
    return f"coinslot_{name}"


class Prices:
    def __init__(self, stripe: Stripe, catalog: Catalog) -> None:
        self._stripe = stripe
        self._products = catalog.products
        self._plans: dict[str, str] = {}
        self._listed = {
            price_id: name
            for name, product in catalog.products.items()
            for price_id in product.stripe_price_ids
        }

    def on_sale(self, typed: str, field: str = "product") -> tuple[str, Product]:
        name = typed.strip().lower()
        product = self._products.get(name)
        if not (product and _is_sold(product)):
            raise Invalid(f"{field} must name a product that is sold through Stripe.", field=field)
        return name, product

    def plan_of(self, price: Price) -> str:
        """The subscription that a price is for, if any. A replaced price has it in metadata."""
        name = self._listed.get(price.id, price.product_name)
        return name if name in self._products and self._products[name].interval else ""

    async def plan_with_id(self, price_id: str | None) -> str:
        """Like `plan_of`. Stripe is asked only until a price is known to be a plan's."""
        if price_id and not self._plans.get(price_id):
            self._plans[price_id] = self.plan_of(await self.get(price_id))
        return self._plans.get(price_id or "", "")

    def on_sale_names(self) -> list[str]:
        return [name for name, product in self._products.items() if _is_sold(product)]

    async def get(self, price_id: str) -> Price:
        return await self._stripe.call(Price, self._stripe.v1.prices.retrieve_async, price_id)

    async def current(self, name: str) -> Price:
        product = self._products[name]
        if product.stripe_price_ids:
            return await self.get(product.stripe_price_ids[0])
        price = await self._look_up(name)
        # Or the user would be charged something other than what the app has shown.
        if not (price and _matches(price, product)):
            raise NotSynced
        return price

    async def sync(self) -> AsyncIterator[str]:
        """Yields a line for each change. A new price is for new buyers: subscribers keep theirs."""
        for name, product in self._products.items():
            if not (product.on_sale and product.price) or product.stripe_price_ids:
                continue
            if change := await self._sync_product(name, product):
                yield f"{change} the product {name}."
            price = await self._look_up(name)
            if not (price and _matches(price, product)):
                await self._create_price(name, product, replaces=price.id if price else "")
                yield f"Set the price of {name} to {product.price} {product.currency}."

    async def _look_up(self, name: str) -> Price | None:
        found = await self._stripe.all(
            Price,
            self._stripe.v1.prices.list_async,
            {"lookup_keys": [stripe_name(name)], "active": True},
        )
        return next(iter(found), None)

    async def _sync_product(self, name: str, product: Product) -> str:
        call, products, product_id = self._stripe.call, self._stripe.v1.products, stripe_name(name)
        taxed: Any = {"tax_code": product.tax_code} if product.tax_code else {}
        try:
            found = await call(objects.Product, products.retrieve_async, product_id)
        except Missing:
            new: ProductCreateParams = {"id": product_id, "name": product.label}
            await call(Object, products.create_async, new | taxed)
            return "Created"
        # A tax code that was set in the dashboard stays, unless the catalog names one.
        same_tax = product.tax_code in (None, found.tax_code)
        if found.active and found.name == product.label and same_tax:
            return ""
        changes: ProductUpdateParams = {"name": product.label, "active": True}
        await call(Object, products.update_async, product_id, changes | taxed)
        return "Updated"

    async def _create_price(self, name: str, product: Product, replaces: str) -> None:
        price: PriceCreateParams = {
            "product": stripe_name(name),
            "unit_amount": _amount_minor(product),
            "currency": product.currency,
            "lookup_key": stripe_name(name),
            "transfer_lookup_key": True,
            "metadata": {objects.PRODUCT: name},
        }
        if product.interval:
            price["recurring"] = {"interval": product.interval}
        key = f"price:{name}:{replaces}:{product.price}:{product.currency}:{product.interval}"
        create = self._stripe.v1.prices.create_async
        await self._stripe.call(Object, create, price, {"idempotency_key": key})


def _is_sold(product: Product) -> bool:
    return product.on_sale and bool(product.price or product.stripe_price_ids)


def _amount_minor(product: Product) -> int:
    return int((product.price or 0) * minor_units(product.currency))


def _matches(price: Price, product: Product) -> bool:
    terms = (_amount_minor(product), product.currency, product.interval)
    return (price.unit_amount, price.currency, price.interval) == terms
