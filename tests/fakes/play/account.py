"""What buyers and Google do to an app's purchases. Each step queues Google's notification of it."""

import base64
import json
import secrets
from contextlib import contextmanager
from datetime import datetime, timedelta

from dateutil.relativedelta import relativedelta

PACKAGE = "com.example.jam"
ACKNOWLEDGED, UNACKNOWLEDGED = "ACKNOWLEDGEMENT_STATE_ACKNOWLEDGED", "ACKNOWLEDGEMENT_STATE_PENDING"

PACK_PRICE = 9.99
MONTHLY_PRICES = {"hobby": 7, "creator": 28, "viral": 112}
_MONTHS = {"monthly": 1, "prepaid": 1, "yearly": 12}
_TEST_PERIOD = timedelta(minutes=5)
# The `notificationType` of a subscription.
_RECOVERED, _RENEWED, _CANCELED, _PURCHASED, _ON_HOLD, _IN_GRACE = range(1, 7)
_DEFERRED, _PAUSED, _REVOKED, _EXPIRED, _PENDING_CANCELED = 9, 10, 12, 13, 20


def rfc3339(moment):
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def milliseconds(moment):
    return str(int(moment.timestamp() * 1000))


def money(amount):
    """Google leaves out a part that is zero."""
    units, cents = divmod(round(amount * 100), 100)
    parts = {"units": units and str(units), "nanos": cents * 10**7}
    return {"currencyCode": "USD"} | {name: part for name, part in parts.items() if part}


def price_of(plan):
    product_id, _, base_plan = plan.partition(":")
    return MONTHLY_PRICES.get(product_id, 1) * _MONTHS[base_plan]


class Account:
    """`products`, `subscriptions` and `orders` hold the API's replies, by token or order id."""

    def __init__(self, clock):
        self._period = None
        self.clock = clock
        self.products, self.subscriptions, self.orders = {}, {}, {}
        self.voided = []
        self._notifications = []

    @contextmanager
    def periods_of(self, length):
        """Periods that begin in the block have this length, for tests on the real clock."""
        self._period = length
        yield
        self._period = None

    def take_notifications(self):
        """The bodies that Pub/Sub would have pushed since the last call."""
        taken, self._notifications = self._notifications, []
        return taken

    def notification(self, package=PACKAGE, **news):
        data = {"version": "1.0", "packageName": package}
        data["eventTimeMillis"] = milliseconds(self.clock.now())
        encoded = base64.b64encode(json.dumps(data | news).encode()).decode()
        number = str(secrets.randbelow(10**16))
        message = {"data": encoded, "messageId": number, "message_id": number, "attributes": {}}
        return {"message": message, "subscription": "projects/jam/subscriptions/coinslot"}

    def buy(self, product_id, user=None, *, quantity=1, pending=False, test=False, promo=False):
        """A one-time purchase. One made with a promo code has no order."""
        token = _new_token()
        offer = {"quantity": quantity, "refundableQuantity": quantity}
        offer["consumptionState"] = "CONSUMPTION_STATE_YET_TO_BE_CONSUMED"
        self.products[token] = {
            "kind": "androidpublisher#productPurchaseV2",
            "productLineItem": [{"productId": product_id, "productOfferDetails": offer}],
            "purchaseStateContext": {"purchaseState": "PENDING"},
            "acknowledgementState": UNACKNOWLEDGED,
            **_account_id(user),
            **({"testPurchaseContext": {"fopType": "TEST"}} if test else {}),
        }
        if not pending:
            self._pay_product(token, promo)
        return token

    def subscribe(self, plan, user=None, *, trial_days=0, pending=False, test=False, **fields):
        """`plan` is `PRODUCT:BASE_PLAN`."""
        token = _new_token()
        self.subscriptions[token] = {
            "kind": "androidpublisher#subscriptionPurchaseV2",
            "subscriptionState": "SUBSCRIPTION_STATE_PENDING",
            "lineItems": [_item(plan)],
            "acknowledgementState": UNACKNOWLEDGED,
            **({"externalAccountIdentifiers": _account_id(user)} if user else {}),
            **({"testPurchase": {}} if test else {}),
            **fields,
        }
        if trial_days:
            self.item(token)["offerDetails"]["offerId"] = "trial"
            self._begin(token, 0, self.clock.now() + timedelta(days=trial_days), "freeTrial")
        elif not pending:
            self.pay(token)
        return token

    def pay(self, token):
        """The money for a pending purchase arrives."""
        if token in self.products:
            return self._pay_product(token)
        end = self._end_from(token, self.clock.now())
        return self._begin(token, price_of(self.plan(token)), end)

    def abandon(self, token):
        """The money for a pending purchase never arrives."""
        if token in self.products:
            self.products[token]["purchaseStateContext"]["purchaseState"] = "CANCELLED"
            return self._tell_of_product(token, 2)
        return self._move(token, "PENDING_PURCHASE_CANCELED", _PENDING_CANCELED)

    def renew(self, token):
        """The next payment: on time, within grace, or after a hold or a pause."""
        items, last = self.subscriptions[token]["lineItems"], self.order_id(token)
        stopped = self.state(token) in ("ON_HOLD", "PAUSED")
        start = self.clock.now() if stopped else self.paid_until(token)
        if items[0].pop("deferredItemReplacement", None):
            items.reverse()
            order_id = _new_order_id()
        else:
            first, _, number = last.partition("..")
            order_id = f"{first}..{int(number) + 1 if number else 0}"
        self._charge(
            token, order_id, price_of(self.plan(token)), start, self._end_from(token, start)
        )
        self._move(token, "ACTIVE", _RECOVERED if stopped else _RENEWED)

    def begin_grace(self, token, days):
        """The expiry moves, though nothing was paid."""
        self._expire_at(token, self.expiry(token) + timedelta(days=days))
        self._move(token, "IN_GRACE_PERIOD", _IN_GRACE)

    def hold(self, token):
        self._expire_at(token, min(self.expiry(token), self.clock.now()))
        self._move(token, "ON_HOLD", _ON_HOLD)

    def pause(self, token):
        self._move(token, "PAUSED", _PAUSED)

    def defer(self, token, days):
        self._expire_at(token, self.expiry(token) + timedelta(days=days))
        self._move(token, "ACTIVE", _DEFERRED)

    def cancel(self, token):
        self._stop_renewing(token)
        self._move(token, "CANCELED", _CANCELED)

    def expire(self, token, kind=_EXPIRED):
        self._stop_renewing(token)
        self._expire_at(token, min(self.expiry(token), self.clock.now()))
        self._move(token, "EXPIRED", kind)

    def replace(self, old, plan, mode, user=None):
        """A plan change in one of Google's replacement modes. It makes a new token."""
        now, end, price = self.clock.now(), self.expiry(old), price_of(plan)
        token = self.subscribe(plan, user, pending=True, linkedPurchaseToken=old)
        was, new = self.item(old), self.subscriptions[token]
        self.item(token)["itemReplacement"] = {
            "productId": was["productId"],
            "replacementMode": mode,
        }
        rate = MONTHLY_PRICES[self.item(token)["productId"]] / MONTHLY_PRICES[was["productId"]]
        credited = (end - now) / rate
        if mode == "DEFERRED":
            waits_for = {"deferredItemReplacement": {"productId": self.item(token)["productId"]}}
            new["lineItems"].insert(0, was | waits_for | {"autoRenewingPlan": {}})
            new["startTime"] = rfc3339(now)
            self._move(token, "ACTIVE", _PURCHASED)
        elif mode == "WITHOUT_PRORATION":
            self._begin(token, 0, end)
        elif mode == "CHARGE_PRORATED_PRICE":
            months = (end - now) / timedelta(days=30)
            self._begin(token, MONTHLY_PRICES[was["productId"]] * (rate - 1) * months, end)
        elif mode == "WITH_TIME_PRORATION":
            self._begin(token, 0, now + credited, "prorationPeriod")
        else:
            assert mode == "CHARGE_FULL_PRICE"
            self._begin(token, price, self._end_from(token, now) + credited)
        self._retire(old)
        return token

    def top_up(self, old, user=None):
        """More time on a prepaid plan."""
        token = self.subscribe(self.plan(old), user, pending=True, linkedPurchaseToken=old)
        self._begin(token, price_of(self.plan(old)), self._end_from(token, self.expiry(old)))
        self._retire(old)
        return token

    def resubscribe(self, expired):
        """From the Play Store, so the app sets no account id, and there is no link."""
        context = {"expiredPurchaseToken": expired}
        if ids := self.subscriptions[expired].get("externalAccountIdentifiers"):
            context["expiredExternalAccountIdentifiers"] = ids
        return self.subscribe(self.plan(expired), outOfAppPurchaseContext=context)

    def refund(self, token, *, quantity=0, order_id=None):
        """With "revoke". `quantity` is part of a pack, and `order_id` an earlier period's."""
        order_id = order_id or self.order_id(token)
        row, left = {"purchaseToken": token, **({"orderId": order_id} if order_id else {})}, 0
        if token in self.products:
            offer = self.products[token]["productLineItem"][0]["productOfferDetails"]
            left = offer.pop("refundableQuantity") - quantity if quantity else 0
            offer |= {"refundableQuantity": left} if left else {}
            if not left:
                self.products[token]["purchaseStateContext"]["purchaseState"] = "CANCELLED"
        elif order_id == self.order_id(token):
            self.expire(token, _REVOKED)
        if order_id:
            self.orders[order_id]["state"] = "PARTIALLY_REFUNDED" if left else "REFUNDED"
        kinds = {"productType": 2 if token in self.products else 1, "refundType": 2 if left else 1}
        self._notifications.append(self.notification(voidedPurchaseNotification=row | kinds))
        row |= {"voidedTimeMillis": milliseconds(self.clock.now()), "voidedReason": 1}
        self.voided.append(row | ({"voidedQuantity": quantity} if left else {}))

    def refund_unused_time(self, token, amount):
        order_id = self.order_id(token)
        self.refund(token)
        event = {"state": "PROCESSED_SUCCESSFULLY", "refundDetails": {"total": money(amount)}}
        history = {"partialRefundEvents": [event]}
        self.orders[order_id] |= {"state": "PARTIALLY_REFUNDED", "orderHistory": history}

    def product_id(self, token):
        items = self.products[token]["productLineItem"] if token in self.products else None
        return (items[0] if items else self.item(token))["productId"]

    def order_id(self, token):
        if token in self.products:
            return self.products[token].get("orderId")
        return self.item(token)["latestSuccessfulOrderId"]

    def is_acknowledged(self, token):
        found = self.products.get(token) or self.subscriptions[token]
        return found["acknowledgementState"] == ACKNOWLEDGED

    def is_consumed(self, token):
        offers = (item["productOfferDetails"] for item in self.products[token]["productLineItem"])
        return all(offer["consumptionState"] == "CONSUMPTION_STATE_CONSUMED" for offer in offers)

    def item(self, token):
        return self.subscriptions[token]["lineItems"][0]

    def plan(self, token):
        return f"{self.item(token)['productId']}:{self.item(token)['offerDetails']['basePlanId']}"

    def state(self, token):
        state = self.subscriptions[token]["subscriptionState"].removeprefix("SUBSCRIPTION_STATE_")
        runs_out = state == "CANCELED" or (state == "ACTIVE" and "prepaidPlan" in self.item(token))
        return "EXPIRED" if runs_out and self.expiry(token) <= self.clock.now() else state

    def expiry(self, token):
        return datetime.fromisoformat(self.item(token)["expiryTime"])

    def paid_until(self, token):
        if self.state(token) != "IN_GRACE_PERIOD":
            return self.expiry(token)
        [line] = self.orders[self.order_id(token)]["lineItems"]
        return datetime.fromisoformat(line["subscriptionDetails"]["servicePeriodEndTime"])

    def _pay_product(self, token, promo=False):
        bought = self.products[token]
        bought["purchaseStateContext"]["purchaseState"] = "PURCHASED"
        bought["purchaseCompletionTime"] = rfc3339(self.clock.now())
        if not promo:
            bought["orderId"] = _new_order_id()
            quantity = bought["productLineItem"][0]["productOfferDetails"]["quantity"]
            self._add_order(token, bought["orderId"], PACK_PRICE * quantity)
        self._tell_of_product(token, 1)

    def _begin(self, token, amount, end, phase="basePrice"):
        self.subscriptions[token]["startTime"] = rfc3339(self.clock.now())
        self._charge(token, _new_order_id(), amount, self.clock.now(), end, phase)
        self._move(token, "ACTIVE", _PURCHASED)

    def _charge(self, token, order_id, amount, start, end, phase="basePrice"):
        self.item(token).update(latestSuccessfulOrderId=order_id, offerPhase={phase: {}})
        self._expire_at(token, end)
        details = {
            "servicePeriodStartTime": rfc3339(start),
            "servicePeriodEndTime": rfc3339(end),
            "offerPhaseDetails": {f"{phase.removesuffix('Price')}Details": {}},
        }
        self._add_order(token, order_id, amount, subscriptionDetails=details)

    def _add_order(self, token, order_id, amount, **line):
        line |= {"productId": self.product_id(token), "total": money(amount)}
        order = {"orderId": order_id, "purchaseToken": token, "state": "PROCESSED"}
        self.orders[order_id] = order | {"total": money(amount), "lineItems": [line]}

    def _retire(self, token):
        self.expire(token)
        self.subscriptions[token]["canceledStateContext"] = {"replacementCancellation": {}}

    def _end_from(self, token, start):
        if self._period:
            return start + self._period
        if "testPurchase" in self.subscriptions[token]:
            return start + _TEST_PERIOD
        return start + relativedelta(months=_MONTHS[self.item(token)["offerDetails"]["basePlanId"]])

    def _expire_at(self, token, moment):
        self.item(token)["expiryTime"] = rfc3339(moment)

    def _stop_renewing(self, token):
        for item in self.subscriptions[token]["lineItems"]:
            item.get("autoRenewingPlan", {}).pop("autoRenewEnabled", None)

    def _move(self, token, state, kind):
        self.subscriptions[token]["subscriptionState"] = f"SUBSCRIPTION_STATE_{state}"
        news = {"version": "1.0", "notificationType": kind, "purchaseToken": token}
        self._notifications.append(self.notification(subscriptionNotification=news))

    def _tell_of_product(self, token, kind):
        news = {"notificationType": kind, "purchaseToken": token, "sku": self.product_id(token)}
        self._notifications.append(self.notification(oneTimeProductNotification=news))


def _item(plan):
    product_id, _, base_plan = plan.partition(":")
    renewing = {"autoRenewingPlan": {"autoRenewEnabled": True}}
    kind = {"prepaidPlan": {}} if base_plan == "prepaid" else renewing
    return {"productId": product_id, "offerDetails": {"basePlanId": base_plan}, **kind}


def _account_id(user):
    return {"obfuscatedExternalAccountId": getattr(user, "id", user)} if user else {}


def _new_token():
    return f"{secrets.token_hex(12)}.AO-J1O{secrets.token_urlsafe(80)}"


def _new_order_id():
    digits = f"{secrets.randbelow(10**17):017}"
    return f"GPA.{digits[:4]}-{digits[4:8]}-{digits[8:12]}-{digits[12:]}"
