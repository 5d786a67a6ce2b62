"""What support can do for a customer."""

from datetime import timedelta

from coinslot.api.auth.v1.users_pb2 import ReinstateUserRequest, SuspendUserRequest
from coinslot.api.auth.v1.users_pb2_grpc import UserAdminServiceStub
from coinslot.api.entitlement.v1 import tiers_pb2
from coinslot.api.entitlement.v1.tiers_pb2_grpc import TierServiceStub
from coinslot.api.ledger.v1 import admin_pb2
from coinslot.api.ledger.v1.admin_pb2_grpc import CreditsAdminServiceStub
from coinslot.chassis.errors import NotFound
from coinslot.chassis.rpc.wire import timestamp
from coinslot.console.inputs import Inputs
from coinslot.console.pages import timeline
from coinslot.console.pages.customers import billing_of, user_id_of
from coinslot.console.routes import Blocks, Done, Form, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Facts
from coinslot.console.ui.fields import LAST_DAY, REASON, TIER_REASON, Field
from coinslot.console.visit import Visit, url

routes = Routes("/customers/{user_id}")


def _back(visit: Visit) -> str:
    return url("customers", user_id_of(visit))


async def _customer(visit: Visit) -> Blocks:
    return Facts({"Customer": visit.customer(user_id_of(visit))})


async def _entry(visit: Visit) -> Blocks:
    """The charge or the grant in the path. `?at=` has its time, by which the history finds it."""
    user_id, at = user_id_of(visit), timeline.moment_of(visit.query["at"])
    request = admin_pb2.ListUserHistoryRequest(
        user_id=user_id,
        by_charge=True,
        since=timestamp(at),
        until=timestamp(at + timedelta(microseconds=1)),
        limit=500,
    )
    history = await visit.api.stub(CreditsAdminServiceStub).ListUserHistory(request)
    for entry in history.entries:
        if entry.kind in ("usage", "grant") and visit.path["id"] in (
            entry.charge_id,
            entry.grant_id,
        ):
            left = await timeline.reversible(visit, user_id, [entry])
            refund = entry.kind == "usage"
            amount = left.refundable[entry.charge_id] if refund else left.unspent[entry.grant_id]
            return Facts(
                {
                    "Customer": visit.customer(user_id),
                    "Charged" if refund else "Granted": visit.amount(abs(entry.amount), entry.unit),
                    "For": [timeline.reason_of(entry), cells.code(entry.reference)],
                    "When": entry.created_at,
                    "Left to refund" if refund else "Unspent": visit.amount(amount, entry.unit),
                }
            )
    raise NotFound("This customer's history has no such entry.")


@routes.form("/grant")
def grant(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = admin_pb2.GrantUserCreditRequest(
            user_id=user_id_of(visit),
            unit=typed["unit"],
            amount=typed.number("amount") or 0,
            reason=typed["reason"],
            expires_at=typed.end_of("expires_at", visit.zone),
            idempotency_key=typed["key"],
        )
        reply = await visit.api.stub(CreditsAdminServiceStub).GrantUserCredit(request)
        return Done(f"Granted {visit.amount(request.amount, reply.credit.unit)}.")

    fields = [
        Field("amount", "Amount", "number", required=True),
        Field("unit", "Unit", choices=visit.choices_of_unit()),
        REASON,
        LAST_DAY,
    ]
    return Form("Grant credit", "Grant", submit, _back(visit), fields, subject=_customer)


@routes.form("/charges/{id}/refund")
def refund(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = admin_pb2.RefundUserChargeRequest(
            user_id=user_id_of(visit),
            charge_id=visit.path["id"],
            amount=typed.number("amount"),
            reason=typed["reason"],
            idempotency_key=typed["key"],
        )
        reply = await visit.api.stub(CreditsAdminServiceStub).RefundUserCharge(request)
        return Done(f"Refunded {visit.amount(reply.refunded, reply.credit.unit)}.")

    return Form(
        "Refund a charge",
        "Refund",
        submit,
        _back(visit),
        [REASON, Field("amount", "Amount", "number", hint="Leave it empty for all that is left.")],
        "This gives credit back. Money is refunded at the store that took it.",
        _entry,
    )


@routes.form("/grants/{id}/take-back")
def take_back(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = admin_pb2.TakeBackUserGrantRequest(
            user_id=user_id_of(visit),
            grant_id=visit.path["id"],
            amount=typed.number("amount"),
            spent_too=bool(typed["spent_too"]),
            reason=typed["reason"],
            idempotency_key=typed["key"],
        )
        reply = await visit.api.stub(CreditsAdminServiceStub).TakeBackUserGrant(request)
        return Done(f"Took back {visit.amount(reply.taken, reply.credit.unit)}.")

    fields = [
        REASON,
        Field("amount", "Amount", "number", hint="Leave it empty for all that can be taken."),
        Field(
            "spent_too",
            "Also take what was spent",
            "checkbox",
            hint="It comes from the customer's other credit, or else becomes debt.",
        ),
    ]
    return Form(
        "Take back a grant", "Take back", submit, _back(visit), fields, "", _entry, destructive=True
    )


@routes.form("/tier")
def grant_tier(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = tiers_pb2.GrantTierRequest(
            user_id=user_id_of(visit),
            tier=typed["tier"],
            reason=typed["reason"],
            expires_at=typed.end_of("expires_at", visit.zone),
        )
        reply = await visit.api.stub(TierServiceStub).GrantTier(request)
        return Done(f"Granted the tier {cells.words(reply.grant.tier)}.")

    tiers = {"": "Choose…"} | {name: cells.words(name) for name in visit.catalog.tiers_by_rank}
    return Form(
        "Change the tier",
        "Grant the tier",
        submit,
        _back(visit),
        [Field("tier", "Tier", required=True, choices=tiers), TIER_REASON, LAST_DAY],
        "A customer has the highest tier that they were granted or pay for. To lower it, revoke"
        " the higher one on their page. A subscription is cancelled at its store.",
        _customer,
    )


@routes.form("/tiers/{id}/revoke")
def revoke_tier(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = tiers_pb2.RevokeTierRequest(user_id=user_id_of(visit), grant_id=visit.path["id"])
        await visit.api.stub(TierServiceStub).RevokeTier(request)
        return Done("Revoked the tier.")

    async def subject(visit: Visit) -> Blocks:
        return [
            Facts({"Customer": visit.customer(user_id_of(visit)), "Tier": cells.words(held.tier)})
            for held in (await billing_of(visit)).grants
            if held.id == visit.path["id"]
        ]

    return Form(
        "Revoke a tier",
        "Revoke",
        submit,
        _back(visit),
        explanation="The customer keeps their other tiers, or else returns to the default one.",
        subject=subject,
        destructive=True,
    )


@routes.form("/suspend")
def suspend(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = SuspendUserRequest(user_id=user_id_of(visit), reason=typed["reason"])
        await visit.api.stub(UserAdminServiceStub).SuspendUser(request)
        return Done("Suspended the account.")

    return Form(
        "Suspend an account",
        "Suspend",
        submit,
        _back(visit),
        [REASON],
        "The customer is signed out, and their running work ends. You can reinstate them.",
        _customer,
        destructive=True,
    )


@routes.form("/reinstate")
def reinstate(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = ReinstateUserRequest(user_id=user_id_of(visit))
        await visit.api.stub(UserAdminServiceStub).ReinstateUser(request)
        return Done("Reinstated the account.")

    explanation = "The customer can sign in again, and their API keys work again."
    return Form(
        "Reinstate an account", "Reinstate", submit, _back(visit), [], explanation, _customer
    )
