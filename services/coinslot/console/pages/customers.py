"""Finding a customer, and a customer's page."""

import asyncio
from collections.abc import AsyncIterator
from uuid import UUID

from coinslot.api.auth.v1 import users_pb2
from coinslot.api.auth.v1.user_data_pb2 import ExportUserRequest
from coinslot.api.auth.v1.user_data_pb2_grpc import UserExportServiceStub
from coinslot.api.auth.v1.users_pb2_grpc import UserAdminServiceStub
from coinslot.api.entitlement.v1.tiers_pb2 import (
    GetBillingResponse,
    GetUserBillingRequest,
    TierGrant,
)
from coinslot.api.entitlement.v1.tiers_pb2_grpc import TierServiceStub
from coinslot.api.ledger.v1.admin_pb2 import ListUserCreditsRequest
from coinslot.api.ledger.v1.admin_pb2_grpc import CreditsAdminServiceStub
from coinslot.api.payments.v1.receipts_pb2 import FindReceiptRequest
from coinslot.api.payments.v1.receipts_pb2_grpc import ReceiptServiceStub
from coinslot.chassis.errors import NotFound, Transient
from coinslot.console.failures import loaded
from coinslot.console.pages import timeline
from coinslot.console.routes import Blocks, Card, Download, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Facts, Row, Table
from coinslot.console.ui.fields import Field
from coinslot.console.visit import Visit, name_of, url

routes = Routes("/customers")

_MAX_USER_QUERY = 320


@routes.page(tab="Customers")
async def search(_: Visit) -> Page:
    return Page(
        "Customers",
        [Card("", _matches)],
        filters=[
            Field("state", "State", choices={"": "All", "suspended": "Suspended"}),
            Field("q", "Email, user id or receipt", "search"),
        ],
    )


async def _matches(visit: Visit) -> Blocks:
    receipts, users = await asyncio.gather(
        loaded(visit, _receipts, "Receipts"), loaded(visit, _users, "Accounts")
    )
    if any(isinstance(block, Table) for block in receipts):
        users = [block for block in users if not isinstance(block, Table) or block.rows]
    return [*receipts, *users]


async def _receipts(visit: Visit) -> Blocks:
    wanted = visit.query["q"]
    if not wanted or "@" in wanted or visit.query["cursor"]:
        return []
    reply = await visit.api.stub(ReceiptServiceStub).FindReceipt(
        FindReceiptRequest(store_id=wanted)
    )
    rows: list[Row] = [
        {
            "Customer with this receipt": visit.customer(match.user_id),
            "Product": visit.product(match.product),
            "Store": cells.store(match.provider),
        }
        for match in reply.matches
    ]
    return Table(rows, "") if rows else []


async def _users(visit: Visit) -> Blocks:
    wanted, suspended = visit.query["q"], visit.query["state"] == "suspended"
    request = users_pb2.SearchUsersRequest(
        # Google Play's purchase tokens can be longer than any address.
        query=wanted[:_MAX_USER_QUERY],
        suspended=suspended,
        cursor=visit.query["cursor"],
    )
    reply = await visit.api.stub(UserAdminServiceStub).SearchUsers(request)
    rows: list[Row] = [
        {
            "Customer": cells.link(name_of(user), url("customers", user.user_id)),
            "State": cells.badge(user.state),
            "Email": ("Proved" if user.email_verified else "Not proved") if user.email else None,
            "Signs in with": ", ".join(map(cells.words, user.providers)),
            "User id": cells.code(user.user_id),
            "Joined": user.created_at,
        }
        for user in reply.users
    ]
    empty = (
        "Nobody matches. Try a part of the email, or the id on the receipt: Apple's transaction"
        " id, Google Play's order id, or Stripe's pi_, ch_ or sub_ id."
        if wanted
        else "Nobody is suspended. To suspend a customer, open their page."
        if suspended
        else "Nobody has signed up yet. In development, “coinslot demo --seed” adds some customers."
    )
    return Table(rows, empty, reply.next_cursor)


def _unproved(user: users_pb2.User) -> cells.Cell | None:
    """Anyone can sign up with another person's address, so support must see this."""
    return (
        cells.badge("email not proved", "warn") if user.email and not user.email_verified else None
    )


def user_id_of(visit: Visit) -> str:
    try:
        return str(UUID(visit.path["user_id"]))
    except ValueError:
        raise NotFound("There is no such customer.") from None


async def _inspected(visit: Visit) -> users_pb2.InspectUserResponse:
    request = users_pb2.InspectUserRequest(user_id=user_id_of(visit))
    return await visit.api.stub(UserAdminServiceStub).InspectUser(request)


@routes.page("/{user_id}")
async def customer(visit: Visit) -> Page:
    user_id = user_id_of(visit)
    history = Card("Timeline", lambda v: timeline.load(v, user_id), filters=timeline.filters(visit))
    try:
        user = (await _inspected(visit)).user
    except Transient:
        user = users_pb2.User(user_id=user_id)
    except NotFound:
        gone = "No account has this id. A deleted account's payments and credit history are kept."
        return Page(f"User {user_id[:8]}", [history], gone)

    def button(text: str, action: str, tone: cells.Tone = "") -> cells.Cell:
        return cells.button(text, url("customers", user_id, action), tone)

    return Page(
        name_of(user),
        [
            Card("Account", _account, half=True),
            Card("Tier", _tier, half=True),
            Card("Balances", _balances),
            history,
        ],
        [cells.badge(user.state) if user.state else None, _unproved(user)],
        [
            button("Grant credit", "grant", "good"),
            button("Change tier", "tier"),
            button("Export data", "export"),
            button("Reinstate", "reinstate")
            if user.state == "suspended"
            else button("Suspend", "suspend", "bad"),
        ],
    )


async def _account(visit: Visit) -> Blocks:
    found = await _inspected(visit)
    user = found.user
    return Facts(
        {
            "User id": cells.code(user.user_id),
            "Suspended for": found.suspension_reason,
            "Signs in with": ", ".join(map(cells.words, user.providers)),
            "Joined": user.created_at,
            "Last seen": found.last_seen_at,
            "See also": [
                cells.link("Conversations", url("support", user=user.user_id, status="all")),
                cells.link("Store reports", url("payments", "inbox", user=user.user_id)),
                cells.link("Audit log", url("developers", "audit-log", user=user.user_id)),
            ],
        }
    )


async def billing_of(visit: Visit) -> GetBillingResponse:
    request = GetUserBillingRequest(user_id=user_id_of(visit), without_usage=True)
    return (await visit.api.stub(TierServiceStub).GetUserBilling(request)).billing


async def _tier(visit: Visit) -> Blocks:
    user_id, billing = user_id_of(visit), await billing_of(visit)
    facts: dict[str, cells.Value] = {
        "Tier": [cells.words(billing.tier), cells.badge("paid" if billing.paid else "not paid")]
    }
    if billing.HasField("subscription"):
        plan = billing.subscription
        facts["Subscription"] = [
            f"{visit.product(plan.product)} · {cells.store(plan.provider)}",
            cells.badge(plan.status),
        ]
        renews = plan.status != "ended" and not plan.cancel_at_period_end
        facts["Renews" if renews else "Ends"] = plan.period_end
    for number, grant in enumerate(billing.grants, 1):
        facts["Because of" if number == 1 else f"Also ({number})"] = _grant(user_id, grant)
    if not billing.grants:
        facts["Because of"] = "Nothing: it is the default tier"
    return Facts(facts)


def _grant(user_id: str, grant: TierGrant) -> cells.Value:
    revoke = cells.button("Revoke", url("customers", user_id, "tiers", grant.id, "revoke"))
    return [
        f"{cells.words(grant.reason)}: {cells.words(grant.tier)}",
        [cells.note("until"), grant.expires_at] if grant.HasField("expires_at") else None,
        None if grant.reason == "subscription" else revoke,
    ]


async def _balances(visit: Visit) -> Blocks:
    request = ListUserCreditsRequest(user_id=user_id_of(visit))
    reply = await visit.api.stub(CreditsAdminServiceStub).ListUserCredits(request)
    rows: list[Row] = [
        {
            "Unit": cells.sentence(visit.label(credit.unit)),
            "Available": cells.amount(credit.available),
            "Held for running work": cells.amount(credit.held),
            "Owed": cells.amount(credit.debt, tone="bad" if credit.debt else ""),
            "Allowance renews": credit.resets_at,
            "Some expires": credit.expires_at,
        }
        for credit in reply.credits
        if credit.available or credit.held or credit.debt or credit.HasField("resets_at")
    ]
    return Table(rows, "This customer has no credit. Use “Grant credit” to give some.")


@routes.page("/{user_id}/export")
async def export(visit: Visit) -> Download:
    user_id = user_id_of(visit)

    async def chunks() -> AsyncIterator[bytes]:
        request = ExportUserRequest(user_id=user_id)
        async for body in visit.api.stub(UserExportServiceStub).ExportUser(request):
            yield body.data

    return Download(f"{user_id}.json", "application/json", chunks())
