"""PriceService: the catalog's prices, and which of them the caller's tier has."""

from dataclasses import dataclass
from decimal import Decimal

from coinslot.api.entitlement.v1.terms_pb2 import Terms
from coinslot.api.proxy.v1 import prices_pb2 as pb
from coinslot.catalog import Catalog
from coinslot.catalog.backends import Model, Offer
from coinslot.catalog.tasks import Task, max_count, multiplier
from coinslot.chassis.rpc.call import Call
from coinslot.session_proxy.calls.terms import UserTerms


@dataclass(frozen=True)
class PriceRpc:
    catalog: Catalog
    user_terms: UserTerms

    async def list_prices(self, _: pb.ListPricesRequest, call: Call) -> pb.ListPricesResponse:
        terms = None if call.caller.admin else await self.user_terms.of(call.user_id)
        prices = pb.ListPricesResponse()
        for backend, table in self.catalog.backends.items():
            for offers, listed in ((table.models, prices.models), (table.routes, prices.routes)):
                for name, offer in offers.items():
                    listed.append(self._price(name, offer, table.unit, terms))
                    listed[-1].backend = backend
        prices.tasks.extend(self._task(*entry, terms) for entry in self.catalog.tasks.items())
        return prices

    def _task(self, name: str, task: Task, terms: Terms | None) -> pb.TaskPrice:
        """A factor whose value the operator has fixed is no choice, and goes into the price."""
        fixed, factors = Decimal(1), {}
        for field, factor in task.price_factors.items():
            if field in task.input:
                fixed *= multiplier(factor, task.input[field]) or 1
            elif most := max_count(factor):
                factors[field] = pb.PriceFactor(max=most)
            else:
                factors[field] = pb.PriceFactor(choices={k: float(v) for k, v in factor.items()})
        return pb.TaskPrice(
            name=name,
            unit=task.unit,
            requires=task.requires or "",
            locked=self._is_locked(task, terms),
            per_call=None if task.per_call is None else float(task.per_call * fixed),
            per_second=None if task.per_second is None else float(task.per_second * fixed),
            max_seconds=task.max_seconds,
            fields=[field for field in task.fields if field not in task.input],
            files=task.files,
            price_factors=factors,
        )

    def _price(self, name: str, offer: Offer, unit: str, terms: Terms | None) -> pb.Price:
        """`Price` names its fields as the catalog does, and has none for what apps mustn't see."""
        price = pb.Price(name=name, unit=unit, locked=self._is_locked(offer, terms))
        for key, value in offer:
            if key in price.DESCRIPTOR.fields_by_name and value is not None:
                setattr(price, key, float(value) if isinstance(value, Decimal) else value)
        if isinstance(offer, Model) and offer.output_per_million is None:
            price.ClearField("max_output_tokens")
        return price

    def _is_locked(self, offer: Offer, terms: Terms | None) -> bool:
        """An administrator has no terms, and sees nothing locked."""
        return terms is not None and self.user_terms.lacks(terms, offer.requires)
