"""Coupons and their promotion codes. Stripe keeps them, and has the last word on their limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from stripe.params import CouponCreateParams, PromotionCodeCreateParams, PromotionCodeListParams

from coinslot.billing_ledger.payments.credit_codes import (
    CodeExpired,
    CodeTaken,
    CodeUsedUp,
    NoSuchCode,
)
from coinslot.billing_ledger.providers.stripe.client import Missing, Rejected, Stripe
from coinslot.billing_ledger.providers.stripe.objects import Listing, Object, PromotionCode
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.catalog.products import Product, minor_units
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Invalid

_COUPON = "promotion.coupon"


@dataclass(frozen=True)
class Offer:
    code: str
    percent_off: float
    amount_off: Decimal
    currency: str
    months: int
    products: Sequence[str]
    expires_at: datetime | None
    max_redemptions: int


@dataclass(frozen=True)
class Promotions:
    stripe: Stripe
    prices: Prices
    clock: Clock

    async def usable(self, typed: str, product: Product) -> PromotionCode:
        # An old code's name can be given to a new one, and the newest comes first.
        found = await self._named(typed)
        if code := next(filter(self.is_usable, found), None):
            if _outlasts(product, code.coupon.duration_in_months):
                cause = "promotion_code is for some months, and does not apply to a yearly plan."
                raise Invalid(cause, field="promotion_code")
            return code
        if not found:
            raise NoSuchCode
        raise CodeUsedUp if found[0].times_redeemed == found[0].max_redemptions else CodeExpired

    def is_usable(self, code: PromotionCode) -> bool:
        expired = code.expires_at and code.expires_at <= self.clock.now()
        return code.active and not expired and code.times_redeemed != code.max_redemptions

    async def create(self, offer: Offer) -> PromotionCode:
        if offer.expires_at and offer.expires_at <= self.clock.now():
            raise Invalid("expires_at must be in the future.", field="expires_at")
        terms, v1 = await self._coupon_of(offer), self.stripe.v1
        if any(code.active for code in await self._named(offer.code)):
            raise CodeTaken
        try:
            coupon = await self.stripe.call(Object, v1.coupons.create_async, terms)
            code: PromotionCodeCreateParams = {
                "code": offer.code,
                "promotion": {"type": "coupon", "coupon": coupon.id},
                "expand": [_COUPON],
            }
            if offer.expires_at:
                code["expires_at"] = int(offer.expires_at.timestamp())
            if offer.max_redemptions:
                code["max_redemptions"] = offer.max_redemptions
            return await self.stripe.call(PromotionCode, v1.promotion_codes.create_async, code)
        except Rejected as rejection:
            raise Invalid(rejection.detail) from None

    async def page(self, after: str, limit: int) -> Listing[PromotionCode]:
        asked: PromotionCodeListParams = {"limit": limit, "expand": [f"data.{_COUPON}"]}
        if after:
            asked["starting_after"] = after
        listing = self.stripe.v1.promotion_codes.list_async
        try:
            return await self.stripe.call(Listing[PromotionCode], listing, asked)
        except Missing:
            raise Invalid("cursor is not one that this list gave out.", field="cursor") from None

    async def end(self, code_id: str) -> PromotionCode:
        update = self.stripe.v1.promotion_codes.update_async
        try:
            return await self.stripe.call(
                PromotionCode, update, code_id, {"active": False, "expand": [_COUPON]}
            )
        except Missing:
            raise NoSuchCode from None

    async def _named(self, typed: str) -> list[PromotionCode]:
        return await self.stripe.all(
            PromotionCode,
            self.stripe.v1.promotion_codes.list_async,
            {"code": typed.strip(), "expand": [f"data.{_COUPON}"]},
        )

    async def _coupon_of(self, offer: Offer) -> CouponCreateParams:
        coupon: CouponCreateParams = {"name": offer.code[:40], "duration": "once"}
        if offer.months:
            coupon |= {"duration": "repeating", "duration_in_months": offer.months}
        if offer.percent_off:
            coupon["percent_off"] = round(offer.percent_off, 2)
        else:
            amount_minor, fraction = divmod(offer.amount_off * minor_units(offer.currency), 1)
            if fraction:
                cause = f"amount_off has more decimals than {offer.currency} has."
                raise Invalid(cause, field="amount_off")
            coupon |= {"amount_off": int(amount_minor), "currency": offer.currency}
        if names := self._products_of(offer):
            prices = [await self.prices.current(name) for name in sorted(names)]
            coupon["applies_to"] = {"products": [price.product for price in prices]}
        return coupon

    def _products_of(self, offer: Offer) -> set[str]:
        """The products to limit the coupon to. Empty is no limit."""
        named = offer.products or self.prices.on_sale_names()
        products = dict(self.prices.on_sale(typed, "products") for typed in named)
        fitting = {name for name, one in products.items() if not _outlasts(one, offer.months)}
        if len(fitting) == len(products):
            return fitting if offer.products else set()
        if offer.products or not fitting:
            raise Invalid("months must be a multiple of 12 for a yearly plan.", field="months")
        return fitting


def _outlasts(product: Product, months: int | None) -> bool:
    """Stripe discounts the whole of a yearly invoice, even if the coupon ends within that year."""
    return product.interval == "year" and bool((months or 0) % 12)
