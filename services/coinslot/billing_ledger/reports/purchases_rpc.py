"""PurchaseListService: every user's purchases."""

from collections.abc import Iterator
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.reports.v1 import purchases_pb2 as pb
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.payments.purchases import purchase_of
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.payments.tables import purchases
from coinslot.billing_ledger.reports.prices import PRICE_IS_KNOWN
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import DEFAULT_LIMIT
from coinslot.chassis.db.records import Columns, fetch_all
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import choice, moment

_STATUSES = ("pending", "failed", "paid", "partly_refunded", "refunded")
# As `messages.purchase` shows it.
_STATUS = sa.case(
    (purchases.c.reversed_part == 0, purchases.c.status),
    (purchases.c.reversed_part == purchases.c.reversed_whole, "refunded"),
    else_="partly_refunded",
)


@dataclass(frozen=True)
class PurchaseListRpc:
    database: Database

    async def list_all_purchases(
        self, request: pb.ListAllPurchasesRequest, _: Call
    ) -> pb.ListAllPurchasesResponse:
        """A store can report a purchase long after it was made, so `Page`'s order won't do."""
        limit = request.limit or DEFAULT_LIMIT
        query = (
            sa.select(purchases, sa.literal_column(PRICE_IS_KNOWN).label("price_is_known"))
            .where(*_conditions(request))
            .order_by(purchases.c.purchased_at.desc(), purchases.c.position.desc())
            .limit(limit + 1)
        )
        async with self.database.transaction() as tx:
            found = await fetch_all(tx, _listed, query)
        cursor = found[limit - 1].purchase.id if len(found) > limit else ""
        return pb.ListAllPurchasesResponse(purchases=found[:limit], next_cursor=cursor)


def _conditions(wanted: pb.ListAllPurchasesRequest) -> Iterator[sa.ColumnElement[bool]]:
    if wanted.user_id:
        yield purchases.c.user_id == UUID(wanted.user_id)
    if provider := choice(wanted, "provider", list(Provider)):
        yield purchases.c.provider == provider
    if status := choice(wanted, "status", _STATUSES):
        yield _STATUS.in_([status])
    if product := wanted.product.strip().lower():
        yield purchases.c.product == product
    if until := moment(wanted, "until"):
        yield purchases.c.purchased_at < until
    if wanted.cursor:
        yield _after(wanted.cursor)


def _after(cursor: str) -> sa.ColumnElement[bool]:
    try:
        last_id = UUID(cursor)
    except ValueError:
        raise Invalid("cursor is not one that this list gave out.", field="cursor") from None
    last = purchases.alias("last")
    place = sa.select(last.c.purchased_at, last.c.position).where(last.c.id == last_id)
    return sa.tuple_(purchases.c.purchased_at, purchases.c.position) < place.scalar_subquery()


def _listed(row: Columns) -> pb.UserPurchase:
    return pb.UserPurchase(
        user_id=str(row["user_id"]),
        purchase=messages.purchase(purchase_of(row)),
        price_unknown=not row["price_is_known"],
    )
