"""Resources and money, as the contract shows them."""

from coinslot.api.invoicing.v1 import resources_pb2 as pb
from coinslot.api.invoicing.v1.money_pb2 import Money
from coinslot.billing_ledger.resources.rules import Terms
from coinslot.billing_ledger.resources.store import resource_of
from coinslot.catalog.products import minor_units
from coinslot.chassis.db.database import Row
from coinslot.chassis.rpc.wire import timestamp


def money(minor: int, currency: str) -> Money:
    return Money(minor=minor, amount=minor / minor_units(currency), currency=currency)


def plan(terms: Terms) -> pb.Plan:
    price = money(terms.price_minor, terms.currency)
    return pb.Plan(
        name=terms.plan, label=terms.label, price=price, time_included=terms.time_included
    )


def resource(row: Row) -> pb.Resource:
    return pb.Resource(
        id=str(row.id),
        user_id=str(row.user_id),
        plan=plan(resource_of(row).terms),
        status=row.status,
        in_sync=row.resend_at is None,
        sync_error=row.sync_error,
        created_at=timestamp(row.created_at),
        changed_at=timestamp(row.changed_at),
    )


def activity(row: Row, currency: str) -> pb.Activity:
    return pb.Activity(
        kind=row.kind,
        plan=row.plan,
        status=row.status,
        rate=money(row.rate_minor, currency),
        occurred_at=timestamp(row.occurred_at),
    )
