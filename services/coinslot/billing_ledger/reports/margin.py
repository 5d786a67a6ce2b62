"""Revenue less cost, where both are known in one currency. Nothing here does I/O."""

from decimal import Decimal

from coinslot.api.reports.v1 import reports_pb2 as pb
from coinslot.catalog import Catalog


def margin(catalog: Catalog, report: pb.Report, net: Decimal, known_cost: Decimal) -> pb.Margin:
    currency = _cost_currency(catalog)
    costless = [unit.unit for unit in report.units if not unit.HasField("cost")]
    foreign = [sold.currency for sold in report.revenue.currencies if sold.currency != currency]
    obstacles = (
        (costless, f"The catalog has no cost for some use of {', '.join(costless)}."),
        (not currency, "The catalog needs cost_currency, to say which currency its costs are in."),
        (foreign, f"Costs are in {currency}, and some revenue is in {', '.join(foreign)}."),
        (report.revenue.unpriced_payments, "A store reported no price for some payments."),
    )
    because = next((sentence for applies, sentence in obstacles if applies), "")
    return pb.Margin(
        currency=currency,
        cost=None if costless else float(known_cost),
        known_cost=float(known_cost),
        amount=None if because else float(net - known_cost),
        unknown_because=because,
    )


def _cost_currency(catalog: Catalog) -> str:
    priced_in = {product.currency for product in catalog.products.values() if product.price}
    return catalog.cost_currency or (priced_in.pop() if len(priced_in) == 1 else "")
