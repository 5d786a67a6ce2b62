"""Every purchase that the filters match, as CSV."""

from collections.abc import AsyncIterator
from datetime import tzinfo

from coinslot.api.auth.v1.users_pb2 import LookUpUsersRequest
from coinslot.api.auth.v1.users_pb2_grpc import UserAdminServiceStub
from coinslot.api.reports.v1.purchases_pb2 import UserPurchase
from coinslot.chassis.csv_text import Cell, as_csv
from coinslot.console.pages.payments import purchases_at
from coinslot.console.routes import Download, Routes
from coinslot.console.ui import cells
from coinslot.console.visit import Visit

routes = Routes("/payments/purchases.csv")

_PAGE = 500


def _row(found: UserPurchase, email: str, zone: tzinfo) -> dict[str, Cell]:
    purchase = found.purchase
    return {
        "time": cells.time(purchase.purchased_at, zone).exact,
        "user_id": found.user_id,
        "email": email,
        "product": purchase.product,
        "quantity": purchase.quantity,
        "store": purchase.provider,
        "store_id": purchase.store_id,
        "status": purchase.status,
        "amount": "unknown" if found.price_unknown else purchase.amount,
        "currency": purchase.currency,
        "refunded_share": purchase.refunded_share,
        "sandbox": "yes" if purchase.sandbox else "no",
    }


@routes.page()
async def purchases_csv(visit: Visit) -> Download:
    async def chunks() -> AsyncIterator[bytes]:
        # With the byte order mark, Excel reads the file as UTF-8.
        start, cursor = "\ufeff" + as_csv([_row(UserPurchase(), "", visit.zone)]), ""
        while start or cursor:
            page = await purchases_at(visit, cursor, _PAGE)
            request = LookUpUsersRequest(user_ids={one.user_id for one in page.purchases} - {""})
            users = (await visit.api.stub(UserAdminServiceStub).LookUpUsers(request)).users
            emails = {user.user_id: user.email for user in users}
            rows = (_row(one, emails.get(one.user_id, ""), visit.zone) for one in page.purchases)
            yield (start + as_csv(row.values() for row in rows)).encode()
            start, cursor = "", page.next_cursor
            visit.api.forget_reads()

    return Download("purchases.csv", "text/csv; charset=utf-8", chunks())
