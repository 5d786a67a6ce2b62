"""Tiers, products and prices, from the same RPCs that apps call."""

import json

from google.protobuf.json_format import MessageToDict

from coinslot.api.entitlement.v1.tiers_pb2 import ListTiersRequest, Tier, TierAllowance
from coinslot.api.entitlement.v1.tiers_pb2_grpc import TierServiceStub
from coinslot.api.payments.v1.payments_pb2 import ListProductsRequest
from coinslot.api.payments.v1.payments_pb2_grpc import PaymentsServiceStub
from coinslot.api.proxy.v1.prices_pb2 import ListPricesRequest, Price, TaskPrice
from coinslot.api.proxy.v1.prices_pb2_grpc import PriceServiceStub
from coinslot.catalog import Module
from coinslot.console.routes import Blocks, Card, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Remark, Row, Table
from coinslot.console.visit import Visit

routes = Routes("/catalog")

_FROM_FILE = "This is what your apps get. To change it, edit the catalog's file and restart."
_RATES = {
    "per_call": "a call",
    "per_second": "a second",
    "input_per_million": "for 1M input tokens",
    "cached_input_per_million": "for 1M cached tokens",
    "output_per_million": "for 1M output tokens",
}


@routes.page(tab="Tiers and prices")
async def offers(_: Visit) -> Page:
    cards = [Card("Tiers", _tiers), Card("Products", _products), Card("Prices", _prices)]
    return Page("Catalog", cards)


async def _tiers(visit: Visit) -> Blocks:
    reply = await visit.api.stub(TierServiceStub).ListTiers(ListTiersRequest())
    rows: list[Row] = [
        {
            "Tier": [
                cells.words(tier.name),
                cells.badge("default") if tier.name == visit.catalog.default_tier else None,
            ],
            "Allowances": [_allowance(visit, allowance) for allowance in tier.allowances],
            "Features": [
                f"{name}: {json.dumps(value, ensure_ascii=False).removesuffix('.0')}"
                for name, value in sorted(MessageToDict(tier.features).items())
            ],
            "Includes": _included(visit, tier),
            "Queue priority": tier.priority,
        }
        for tier in reply.tiers
    ]
    return [Table(rows, "Add a tier to the catalog."), Remark(_FROM_FILE)]


def _allowance(visit: Visit, allowance: TierAllowance) -> str:
    if allowance.unlimited:
        return f"Unlimited {visit.label(allowance.unit)}"
    return f"{visit.amount(allowance.amount, allowance.unit)} a {allowance.period}"


def _included(visit: Visit, tier: Tier) -> list[str]:
    limits, editor = tier.limits, Module.EDITOR in visit.catalog.modules
    parts = {
        f"{cells.amount(limits.storage_bytes / 1e9)} GB of storage": visit.catalog.runs_jobs,
        cells.count(limits.max_projects, "project"): editor,
        f"Exports kept for {cells.count(limits.export_retention_days, 'day')}": editor,
        "No watermark": editor and tier.watermark_free,
        "The AI director": editor and limits.ai_director,
        "Support": limits.support,
    }
    return [part for part, has in parts.items() if has]


async def _products(visit: Visit) -> Blocks:
    reply = await visit.api.stub(PaymentsServiceStub).ListProducts(ListProductsRequest())
    rows: list[Row] = [
        {
            "Product": [product.label, cells.code(product.name)],
            "Gives": [
                f"The tier {cells.words(product.tier)}" if product.tier else None,
                [str(amount) for amount in visit.amounts(product.credits)],
            ],
            "Paid": [
                f"Each {product.interval}" if product.interval else "Once",
                cells.note(f"{product.trial_days}-day trial") if product.trial_days else None,
            ],
            "Price at Stripe": cells.money(product.price, product.currency)
            if product.price
            else None,
            "App Store": cells.code(product.apple_id),
            "Google Play": cells.code(product.google_id),
        }
        for product in reply.products
    ]
    return Table(rows, "Nothing is on sale. Add a product to the catalog.")


async def _prices(visit: Visit) -> Blocks:
    reply = await visit.api.stub(PriceServiceStub).ListPrices(ListPricesRequest())
    priced: list[tuple[str, Price | TaskPrice]] = [
        *((f"Model of {price.backend}", price) for price in reply.models),
        *((f"Route of {price.backend}", price) for price in reply.routes),
        *(("Task", price) for price in reply.tasks),
    ]
    rows: list[Row] = [
        {
            "Name": [price.name, cells.note(kind)],
            "Price": [
                f"{visit.amount(rate, price.unit)} {_RATES[field.name]}"
                for field, rate in price.ListFields()
                if field.name in _RATES
            ],
            "Varies with": sorted(price.price_factors) if isinstance(price, TaskPrice) else None,
            "Longest": cells.amount(price.max_seconds, "s") if price.max_seconds else None,
            "Needs the feature": price.requires,
        }
        for kind, price in priced
    ]
    return Table(rows, "Add a backend or a task to the catalog, and its prices appear here.")
