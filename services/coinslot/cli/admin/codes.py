"""`coinslot admin credit-codes` and `coinslot admin promotion-codes`"""

from datetime import UTC, datetime
from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url, segment
from coinslot.cli.admin.output import AsJson, Cursor, Limit

credit = typer.Typer(help="Codes that users redeem for credit.", no_args_is_help=True)
promotion = typer.Typer(help="Discounts at Stripe's checkout.", no_args_is_help=True)

Expires = Annotated[datetime | None, typer.Option(help="When it stops working, in UTC.")]
MaxRedemptions = Annotated[int | None, typer.Option(min=1, help="How often it may be used in all.")]

_CREDIT = "/api/v1/admin/credit-codes"
_PROMOTION = "/api/v1/admin/promotion-codes"
_LIMITS = ["expires_at", "redemptions", "max_redemptions"]


@credit.command("create")
def create_credit_code(
    amounts: Annotated[list[str], typer.Argument(help="Such as gpu_seconds=600.")],
    code: Annotated[str | None, typer.Option(help="Without it, a random one.")] = None,
    expires: Expires = None,
    max_redemptions: MaxRedemptions = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Make a code that each user can redeem once."""
    try:
        given = {unit: float(amount) for unit, amount in (each.split("=") for each in amounts)}
    except ValueError:
        raise typer.BadParameter("Each amount must look like gpu_seconds=600.") from None
    reply = Client(url).post(
        _CREDIT, code=code, credits=given, expires_at=_utc(expires), max_redemptions=max_redemptions
    )
    output.record(reply["credit_code"], as_json)


@credit.command("list")
def list_credit_codes(
    limit: Limit = 50, cursor: Cursor = None, url: Url = None, as_json: AsJson = False
) -> None:
    """List them, newest first."""
    reply = Client(url).get(_CREDIT, limit=limit, cursor=cursor)
    output.table(reply, "credit_codes", ["id", "code", "credits", *_LIMITS], as_json)


@credit.command("end")
def end_credit_code(code_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Make a code expire now."""
    output.done(Client(url).post(f"{_CREDIT}/{code_id}/end"), "It has ended.", as_json)


@promotion.command("create")
def create_promotion_code(
    code: str,
    percent_off: float | None = None,
    amount_off: float | None = None,
    currency: Annotated[str | None, typer.Option(help="Of --amount-off. Without it, usd.")] = None,
    months: Annotated[int | None, typer.Option(help="Without it, the first payment only.")] = None,
    product: Annotated[list[str] | None, typer.Option(help="Only for this. Repeatable.")] = None,
    expires: Expires = None,
    max_redemptions: MaxRedemptions = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Make a coupon at Stripe, and the code that applies it."""
    if (percent_off is None) == (amount_off is None):
        raise typer.BadParameter("Give one of --percent-off and --amount-off.")
    reply = Client(url).post(
        _PROMOTION,
        code=code,
        percent_off=percent_off,
        amount_off=amount_off,
        currency=currency,
        months=months,
        products=product,
        expires_at=_utc(expires),
        max_redemptions=max_redemptions,
    )
    output.record(reply["promotion_code"], as_json)


@promotion.command("list")
def list_promotion_codes(cursor: Cursor = None, url: Url = None, as_json: AsJson = False) -> None:
    """List them, newest first."""
    columns = ["id", "code", "active", "percent_off", "amount_off", *_LIMITS]
    output.table(Client(url).get(_PROMOTION, cursor=cursor), "promotion_codes", columns, as_json)


@promotion.command("end")
def end_promotion_code(code_id: str, url: Url = None, as_json: AsJson = False) -> None:
    """Stop a code from being used again."""
    output.done(Client(url).post(f"{_PROMOTION}/{segment(code_id)}/end"), "It has ended.", as_json)


def _utc(moment: datetime | None) -> str | None:
    return moment.replace(tzinfo=UTC).isoformat() if moment else None
