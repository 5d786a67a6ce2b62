"""Resources and money, as the contract shows them."""

from coinslot.api.invoicing.v1 import resources_pb2 as pb
from coinslot.api.invoicing.v1.money_pb2 import Money
from coinslot.billing_ledger.resources.rules import Resource, Terms
from coinslot.billing_ledger.resources.store import Activity
from coinslot.catalog.products import minor_units
from coinslot.chassis.rpc.wire import timestamp


def money(minor: int, currency: str) -> Money:
    return Money(minor=minor, amount=minor / minor_units(currency), currency=currency)


def plan(terms: Terms) -> pb.Plan:
    price = money(terms.price_minor, terms.currency)
    return pb.Plan(
        name=terms.plan, label=terms.label, price=price, time_included=terms.time_included
    )


def resource(record: Resource) -> pb.Resource:
    return pb.Resource(
        id=str(record.id),
        user_id=str(record.user_id),
        plan=plan(record.terms),
        status=record.status,
        in_sync=record.in_sync,
        sync_error=record.sync_error,
        created_at=timestamp(record.created_at),
        changed_at=timestamp(record.changed_at),
    )


def activity(record: Activity, currency: str) -> pb.Activity:
    return pb.Activity(
        kind=record.kind,
        plan=record.plan,
        status=record.status,
        rate=money(record.rate_minor, currency),
        occurred_at=timestamp(record.occurred_at),
    )
