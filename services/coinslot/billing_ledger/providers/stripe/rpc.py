"""StripeService and PromotionService."""

from dataclasses import dataclass
from decimal import Decimal

from coinslot.api.payments.v1 import promotions_pb2 as promotions_pb
from coinslot.api.payments.v1 import stripe_pb2 as pb
from coinslot.api.payments.v1.payments_pb2 import Subscription
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.payments.records import PaidTier
from coinslot.billing_ledger.providers.stripe.checkout import Checkout, CheckoutOrder
from coinslot.billing_ledger.providers.stripe.objects import PromotionCode
from coinslot.billing_ledger.providers.stripe.plans import Plans
from coinslot.billing_ledger.providers.stripe.promotions import Offer, Promotions
from coinslot.billing_ledger.providers.stripe.webhook import Webhook
from coinslot.catalog.products import minor_units
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.paging import DEFAULT_LIMIT
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment, timestamp


@dataclass(frozen=True)
class StripeRpc:
    checkout: Checkout
    plans: Plans
    webhook: Webhook
    clock: Clock

    async def create_checkout(
        self, request: pb.CreateCheckoutRequest, call: Call
    ) -> pb.CreateCheckoutResponse:
        order = CheckoutOrder(
            request.product,
            request.quantity or 1,
            request.success_url,
            request.cancel_url,
            request.promotion_code,
            call.metadata.get("idempotency-key", ""),
        )
        link = await self.checkout.open(call.user_id, order)
        return pb.CreateCheckoutResponse(session_id=link.id, url=link.url)

    async def verify_checkout(
        self, request: pb.VerifyCheckoutRequest, call: Call
    ) -> pb.VerifyCheckoutResponse:
        outcome = await self.checkout.verify(call.user_id, request.session_id)
        return pb.VerifyCheckoutResponse(
            status=outcome.status,
            purchase=messages.purchase(outcome.purchase),
            subscription=self._shown(outcome.subscription),
        )

    async def create_portal(
        self, request: pb.CreatePortalRequest, call: Call
    ) -> pb.CreatePortalResponse:
        link = await self.checkout.portal(call.user_id, request.return_url)
        return pb.CreatePortalResponse(url=link.url)

    async def change_plan(self, request: pb.ChangePlanRequest, call: Call) -> pb.ChangePlanResponse:
        subscription, status, url = await self.plans.change(call.user_id, request.product)
        begins_at = subscription.period_end if subscription and status == "scheduled" else None
        return pb.ChangePlanResponse(
            subscription=self._shown(subscription),
            status=status,
            effective_at=timestamp(begins_at),
            url=url,
        )

    async def cancel_subscription(
        self, _: pb.CancelSubscriptionRequest, call: Call
    ) -> pb.CancelSubscriptionResponse:
        cancelled = await self.plans.cancel(call.user_id)
        return pb.CancelSubscriptionResponse(subscription=self._shown(cancelled))

    async def resume_subscription(
        self, _: pb.ResumeSubscriptionRequest, call: Call
    ) -> pb.ResumeSubscriptionResponse:
        resumed = await self.plans.resume(call.user_id)
        return pb.ResumeSubscriptionResponse(subscription=self._shown(resumed))

    async def receive_webhook(
        self, request: pb.ReceiveWebhookRequest, call: Call
    ) -> pb.ReceiveWebhookResponse:
        signature = call.metadata.get("stripe-signature", "")
        await self.webhook.receive(request.event.data, signature)
        return pb.ReceiveWebhookResponse()

    def _shown(self, subscription: PaidTier | None) -> Subscription | None:
        return messages.subscription(subscription, self.clock.now())


@dataclass(frozen=True)
class PromotionRpc:
    promotions: Promotions

    async def create_promotion_code(
        self, request: promotions_pb.CreatePromotionCodeRequest, _: Call
    ) -> promotions_pb.CreatePromotionCodeResponse:
        offer = Offer(
            request.code.strip().upper(),
            request.percent_off,
            Decimal(repr(request.amount_off)),
            request.currency.lower() or "usd",
            request.months,
            request.products,
            moment(request, "expires_at"),
            request.max_redemptions,
        )
        code = await self.promotions.create(offer)
        return promotions_pb.CreatePromotionCodeResponse(promotion_code=self._shown(code))

    async def list_promotion_codes(
        self, request: promotions_pb.ListPromotionCodesRequest, _: Call
    ) -> promotions_pb.ListPromotionCodesResponse:
        page = await self.promotions.page(request.cursor, request.limit or DEFAULT_LIMIT)
        return promotions_pb.ListPromotionCodesResponse(
            promotion_codes=map(self._shown, page.data),
            next_cursor=page.data[-1].id if page.has_more else "",
        )

    async def end_promotion_code(
        self, request: promotions_pb.EndPromotionCodeRequest, _: Call
    ) -> promotions_pb.EndPromotionCodeResponse:
        code = await self.promotions.end(request.id)
        return promotions_pb.EndPromotionCodeResponse(promotion_code=self._shown(code))

    def _shown(self, code: PromotionCode) -> promotions_pb.PromotionCode:
        coupon = code.coupon
        return promotions_pb.PromotionCode(
            id=code.id,
            code=code.code,
            active=self.promotions.is_usable(code),
            percent_off=coupon.percent_off or 0,
            amount_off=(coupon.amount_off or 0) / minor_units(coupon.currency or ""),
            currency=coupon.currency or "",
            expires_at=timestamp(code.expires_at),
            max_redemptions=code.max_redemptions or 0,
            redemptions=code.times_redeemed,
        )
