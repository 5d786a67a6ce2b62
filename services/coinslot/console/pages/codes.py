"""Credit codes, which Coinslot redeems, and Stripe's promotion codes."""

from datetime import UTC

from coinslot.api.payments.v1 import payments_admin_pb2 as codes_pb2
from coinslot.api.payments.v1 import promotions_pb2
from coinslot.api.payments.v1.payments_admin_pb2_grpc import PaymentsAdminServiceStub
from coinslot.api.payments.v1.payments_pb2 import ListProductsRequest
from coinslot.api.payments.v1.payments_pb2_grpc import PaymentsServiceStub
from coinslot.api.payments.v1.promotions_pb2_grpc import PromotionServiceStub
from coinslot.console.inputs import Inputs
from coinslot.console.routes import Blocks, Card, Done, Form, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Row, Table
from coinslot.console.ui.fields import LAST_DAY, Field
from coinslot.console.visit import Visit, url

routes = Routes("/catalog")

_MOST_USES = Field("max_redemptions", "Most uses", "number", hint="Leave it empty for any number.")


def _row(
    code: codes_pb2.CreditCode | promotions_pb2.PromotionCode, gives: str, active: bool, tab: str
) -> Row:
    most = f"of {code.max_redemptions:,}" if code.max_redemptions else ""
    return {
        "Code": cells.code(code.code),
        "Gives": gives,
        "State": cells.badge("active" if active else "ended"),
        "Used": cells.amount(code.redemptions, most),
        "Ends": code.expires_at,
        "": cells.button("End", url("catalog", tab, code.id, "end")) if active else None,
    }


@routes.page("/codes", "Credit codes")
async def credit_codes(_: Visit) -> Page:
    add = cells.button("Add a code", url("catalog", "codes", "new"), "good")
    return Page("Catalog", [Card("", _credit_codes)], buttons=[add])


async def _credit_codes(visit: Visit) -> Blocks:
    request = codes_pb2.ListCreditCodesRequest(cursor=visit.query["cursor"])
    reply = await visit.api.stub(PaymentsAdminServiceStub).ListCreditCodes(request)
    rows = []
    for code in reply.credit_codes:
        expired = code.HasField("expires_at") and code.expires_at.ToDatetime(UTC) <= visit.now
        used_up = 0 < code.max_redemptions <= code.redemptions
        gives = ", ".join(map(str, visit.amounts(code.credits)))
        rows.append(_row(code, gives, not (expired or used_up), "codes"))
    empty = "No codes yet. Add one, and customers can redeem it for credit in your app."
    return Table(rows, empty, reply.next_cursor)


@routes.form("/codes/new")
def create_credit_code(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = codes_pb2.CreateCreditCodeRequest(
            code=typed["code"],
            credits={typed["unit"]: typed.number("credits") or 0},
            expires_at=typed.end_of("expires_at", visit.zone),
            max_redemptions=typed.whole("max_redemptions"),
        )
        reply = await visit.api.stub(PaymentsAdminServiceStub).CreateCreditCode(request)
        return Done(f"Added the code {reply.credit_code.code}.")

    fields = [
        Field("code", "Code", hint="Letters and digits. Leave it empty for a random one."),
        Field("credits", "Amount", "number", required=True),
        Field("unit", "Unit", choices=visit.choices_of_unit()),
        _MOST_USES,
        LAST_DAY,
    ]
    return Form("Add a credit code", "Add", submit, url("catalog", "codes"), fields)


@routes.form("/codes/{id}/end")
def end_credit_code(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = codes_pb2.EndCreditCodeRequest(id=visit.path["id"])
        reply = await visit.api.stub(PaymentsAdminServiceStub).EndCreditCode(request)
        return Done(f"Ended the code {reply.credit_code.code}.")

    explanation = "Nobody else can redeem it. Those who have keep their credit."
    return Form(
        "End a code", "End", submit, url("catalog", "codes"), [], explanation, destructive=True
    )


@routes.page("/promotions", "Promotion codes")
async def promotion_codes(_: Visit) -> Page:
    add = cells.button("Add a code", url("catalog", "promotions", "new"), "good")
    return Page("Catalog", [Card("", _promotion_codes)], buttons=[add])


async def _promotion_codes(visit: Visit) -> Blocks:
    products = await visit.api.stub(PaymentsServiceStub).ListProducts(ListProductsRequest())
    if "stripe" not in products.providers:
        return Table([], "These are discounts at Stripe's checkout. Set up Stripe to use them.")
    request = promotions_pb2.ListPromotionCodesRequest(cursor=visit.query["cursor"])
    reply = await visit.api.stub(PromotionServiceStub).ListPromotionCodes(request)
    rows = [
        _row(code, _discount(code), code.active, "promotions") for code in reply.promotion_codes
    ]
    empty = "No codes yet. Add one to give a discount at Stripe's checkout."
    return Table(rows, empty, reply.next_cursor)


def _discount(code: promotions_pb2.PromotionCode) -> str:
    if code.percent_off:
        return f"{code.percent_off:g}% off"
    return f"{cells.money(code.amount_off, code.currency)} off"


@routes.form("/promotions/new")
def create_promotion_code(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        off, currency = typed.number("off") or 0, typed["currency"]
        request = promotions_pb2.CreatePromotionCodeRequest(
            code=typed["code"],
            currency=currency,
            months=typed.whole("months"),
            expires_at=typed.end_of("expires_at", visit.zone),
            max_redemptions=typed.whole("max_redemptions"),
        )
        setattr(request, "amount_off" if currency else "percent_off", off)
        reply = await visit.api.stub(PromotionServiceStub).CreatePromotionCode(request)
        return Done(f"Added the code {reply.promotion_code.code}.")

    currencies = {
        p.currency: p.currency.upper() for p in visit.catalog.products.values() if p.price
    }
    months = "How long a subscription keeps it. Leave it empty for the first payment only."
    fields = [
        Field("code", "Code", required=True, hint="Letters, digits and hyphens."),
        Field("off", "Discount", "number", required=True),
        Field("currency", "In", choices={"": "percent"} | currencies),
        Field("months", "Months", "number", hint=months),
        _MOST_USES,
        LAST_DAY,
    ]
    return Form("Add a promotion code", "Add", submit, url("catalog", "promotions"), fields)


@routes.form("/promotions/{id}/end")
def end_promotion_code(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = promotions_pb2.EndPromotionCodeRequest(id=visit.path["id"])
        reply = await visit.api.stub(PromotionServiceStub).EndPromotionCode(request)
        return Done(f"Ended the code {reply.promotion_code.code}.")

    back, explanation = url("catalog", "promotions"), "Nobody else can use it."
    return Form("End a code", "End", submit, back, [], explanation, destructive=True)
