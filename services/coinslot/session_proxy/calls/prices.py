"""PriceService: the catalog's prices, and which of them the caller's tier has."""

from dataclasses import dataclass
from decimal import Decimal

from coinslot.api.entitlement.v1.terms_pb2 import Terms
from coinslot.api.proxy.v1 import prices_pb2 as pb
from coinslot.catalog import Catalog
from coinslot.catalog.backends import Model, Offer
from coinslot.chassis.rpc.call import Call
from coinslot.session_proxy.calls.terms import UserTerms


@dataclass(frozen=True)
class PriceRpc:
    catalog: Catalog
    user_terms: UserTerms

    async def list_prices(self, _: pb.ListPricesRequest, call: Call) -> pb.ListPricesResponse:
        terms, prices = await self.user_terms.of(call.user_id), pb.ListPricesResponse()
        for backend, table in self.catalog.backends.items():
            for offers, listed in ((table.models, prices.models), (table.routes, prices.routes)):
                for name, offer in offers.items():
                    listed.append(self._price(name, offer, table.unit, terms))
                    listed[-1].backend = backend
        return prices

    def _price(self, name: str, offer: Offer, unit: str, terms: Terms) -> pb.Price:
        """`Price` names its fields as the catalog does, and has none for what apps mustn't see."""
        locked = self.user_terms.lacks(terms, offer.requires)
        price = pb.Price(name=name, unit=unit, locked=locked)
        for key, value in offer:
            if key in price.DESCRIPTOR.fields_by_name and value is not None:
                setattr(price, key, float(value) if isinstance(value, Decimal) else value)
        if isinstance(offer, Model) and offer.output_per_million is None:
            price.ClearField("max_output_tokens")
        return price
