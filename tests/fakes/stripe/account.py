"""The account's objects, and what customers, banks and time do to them."""

import itertools
import secrets
from collections import defaultdict
from datetime import UTC, datetime

from dateutil.relativedelta import relativedelta

from tests.fakes.stripe.shapes import render

DAY = 86_400


class Refusal(Exception):
    def __init__(self, message, status=400, type="invalid_request_error", **fields):  # noqa: A002
        self.status, self.error = status, {"type": type, "message": message, **fields}


class Account:
    """Times are Unix seconds. Keys that start with `_` never leave the fake."""

    def __init__(self, clock, old_shape=False):
        self.clock = clock
        # As before the API version 2025-03-31.
        self.old_shape = old_shape
        self.objects = {}
        # Oldest first: by kind, and by kind and the id of a customer or a subscription.
        self.lists = defaultdict(list)
        # Those that have happened and that no test has taken yet.
        self.events = []
        self.declining = set()
        self._numbers = itertools.count(1)
        self._salt = secrets.token_hex(3)

    @property
    def now(self):
        return int(self.clock.now().timestamp())

    def new_id(self, prefix):
        return f"{prefix}_{self._salt}{next(self._numbers)}"

    def add(self, kind, prefix, **fields):
        made = {"id": self.new_id(prefix), "object": kind, "created": self.now, "livemode": False}
        made |= {"metadata": {}, **fields, "_place": len(self.lists[kind])}
        self.objects[made["id"]] = made
        self.lists[kind].append(made)
        for owner in filter(None, {made.get("customer"), made.get("subscription")}):
            self.lists[kind, owner].append(made)
        return made

    def get(self, object_id):
        if object_id not in self.objects:
            raise Refusal(f"No such object: '{object_id}'", 404, code="resource_missing")
        return self.objects[object_id]

    def emit(self, event_type, subject):
        event = {"id": self.new_id("evt"), "object": "event", "type": event_type}
        self.events.append(event | {"created": self.now, "data": {"object": render(self, subject)}})

    def take_events(self):
        taken, self.events = self.events, []
        return taken

    def price_of(self, product):
        prices = self.lists["price"]
        return next(one for one in prices if one.get("lookup_key") == f"coinslot_{product}")

    def pay(self, session_id, delayed=False):
        """The customer finishes a checkout."""
        session = self.get(session_id)
        assert session["status"] == "open"
        session["status"] = "complete"
        self.get(session["customer"])["email"] = "payer@example.com"
        session["customer_details"] = {"email": "payer@example.com", "name": "A Payer"}
        if session["_code"]:
            session["_code"]["times_redeemed"] += 1
        if session["mode"] == "subscription":
            subscription = self.subscribe(session["customer"], session["_price"], session["_trial"])
            session |= {"subscription": subscription["id"], "payment_status": "paid"}
        elif not session["amount_total"]:
            session["payment_status"] = "no_payment_required"
        else:
            session["payment_intent"] = self.add("payment_intent", "pi", status="processing")["id"]
            if not delayed:
                self._collect(session)
        self.emit("checkout.session.completed", session)
        return session

    def settle(self, session_id, succeeded=True):
        """The bank answers for a delayed payment."""
        session = self.get(session_id)
        if succeeded:
            self._collect(session)
        else:
            self.get(session["payment_intent"])["status"] = "requires_payment_method"
        self.emit(
            f"checkout.session.async_payment_{'succeeded' if succeeded else 'failed'}", session
        )

    def expire(self, session_id):
        session = self.get(session_id)
        if session["status"] != "open":
            raise Refusal("Only Checkout Sessions with a status of open can be expired.")
        session["status"] = "expired"
        self.emit("checkout.session.expired", session)
        return session

    def subscribe(self, customer, price, trial_days=0):
        item = {"id": self.new_id("si"), "object": "subscription_item", "price": price}
        subscription = self.add(
            "subscription",
            "sub",
            customer=customer,
            status="trialing" if trial_days else "active",
            start_date=self.now,
            cancel_at_period_end=False,
            cancel_at=None,
            items={"object": "list", "data": [item], "has_more": False},
        )
        self._begin_period(subscription, self.now)
        if trial_days:
            item["current_period_end"] = self.now + trial_days * DAY
        self.emit("customer.subscription.created", subscription)
        self._bill(subscription, "subscription_create", 0 if trial_days else price["unit_amount"])
        return subscription

    def renew(self, subscription):
        """Its period ends, and the clock moves there if it is not there yet."""
        item = item_of(subscription)
        end = item["current_period_end"]
        self.clock.move_to(max(self.clock.now(), datetime.fromtimestamp(end, UTC)))
        if subscription["cancel_at_period_end"]:
            return self.cancel(subscription)
        self._begin_period(subscription, end)
        invoice = self._bill(subscription, "subscription_cycle", item["price"]["unit_amount"])
        subscription["status"] = "active" if invoice["status"] == "paid" else "past_due"
        self.emit("customer.subscription.updated", subscription)
        return invoice

    def recover(self, subscription):
        """A later try at the open invoice succeeds."""
        self.declining.discard(subscription["customer"])
        self._try_to_pay(self.get(subscription["latest_invoice"]))
        self.update(subscription, status="active")

    def update(self, subscription, **fields):
        subscription |= fields
        self.emit("customer.subscription.updated", subscription)
        return subscription

    def change_price(self, subscription, price):
        item = item_of(subscription)
        old, start, end = item["price"], item["current_period_start"], item["current_period_end"]
        unused = max(end - self.now, 0) / (end - start)
        same_interval = price["recurring"]["interval"] == old["recurring"]["interval"]
        charge = round(price["unit_amount"] * (unused if same_interval else 1))
        credit = self._line(old, -round(old["unit_amount"] * unused), self.now, end)
        if charge + credit["amount"] > 0 and subscription["customer"] in self.declining:
            raise Refusal("Your card was declined.", 402, "card_error", code="card_declined")
        item["price"] = price
        if not same_interval:
            self._begin_period(subscription, self.now)
        self._bill(subscription, "subscription_update", charge, credit)
        return self.update(subscription)

    def cancel(self, subscription):
        subscription["status"] = "canceled"
        self.emit("customer.subscription.deleted", subscription)
        return subscription

    def charge_of(self, paid):
        """That of a session or an invoice."""
        return self.get(self.get(paid.get("payment_intent") or paid["_intent"])["latest_charge"])

    def refund(self, charge, amount=None):
        amount = amount or charge["amount"] - charge["amount_refunded"]
        charge["amount_refunded"] += amount
        refund = self._reverse("refund", "re", charge, amount, "succeeded")
        self.emit("refund.created", refund)
        self.emit("charge.refunded", charge)
        return refund

    def fail_refund(self, refund):
        refund["status"] = "failed"
        self.get(refund["charge"])["amount_refunded"] -= refund["amount"]
        self.emit("charge.refund.updated" if self.old_shape else "refund.failed", refund)

    def dispute(self, charge, amount=None):
        charge["disputed"] = True
        dispute = self._reverse(
            "dispute", "dp", charge, amount or charge["amount"], "needs_response"
        )
        self.emit("charge.dispute.created", dispute)
        return dispute

    def close_dispute(self, dispute, status):
        dispute["status"] = status
        self.emit("charge.dispute.closed", dispute)

    def _reverse(self, kind, prefix, charge, amount, status):
        names = {"charge": charge["id"], "payment_intent": charge["payment_intent"]}
        return self.add(kind, prefix, amount=amount, status=status, **names)

    def _charge(self, intent, customer, amount, invoice=None):
        fields = {"customer": customer, "payment_intent": intent["id"], "_invoice": invoice}
        charge = self.add(
            "charge", "ch", amount=amount, amount_refunded=0, disputed=False, **fields
        )
        intent |= {"status": "succeeded", "latest_charge": charge["id"]}

    def _collect(self, session):
        self._charge(
            self.get(session["payment_intent"]), session["customer"], session["amount_total"]
        )
        session["payment_status"] = "paid"

    def _begin_period(self, subscription, start):
        item = item_of(subscription)
        length = relativedelta(**{item["price"]["recurring"]["interval"] + "s": 1})
        end = int((datetime.fromtimestamp(start, UTC) + length).timestamp())
        item |= {"current_period_start": start, "current_period_end": end}

    def _line(self, price, amount, start, end):
        line = {"id": self.new_id("il"), "object": "line_item", "amount": amount}
        pricing = {"price_details": {"price": price["id"], "product": price["product"]}}
        return line | {"period": {"start": start, "end": end}, "pricing": pricing}

    def _bill(self, subscription, reason, amount, *other_lines):
        item = item_of(subscription)
        start = self.now if other_lines else item["current_period_start"]
        lines = [*other_lines, self._line(item["price"], amount, start, item["current_period_end"])]
        invoice = self.add(
            "invoice",
            "in",
            customer=subscription["customer"],
            subscription=subscription["id"],
            billing_reason=reason,
            status="open",
            attempt_count=0,
            amount_due=max(sum(line["amount"] for line in lines), 0),
            currency=item["price"]["currency"],
            # An invoice looks back: its own period is not the one that it charges for.
            period_start=subscription["start_date"],
            period_end=start,
            _lines=lines,
        )
        subscription["latest_invoice"] = invoice["id"]
        self._try_to_pay(invoice)
        return invoice

    def _try_to_pay(self, invoice):
        invoice["attempt_count"] += 1
        if invoice["amount_due"]:
            if invoice["customer"] in self.declining:
                return self.emit("invoice.payment_failed", invoice)
            intent = self.add("payment_intent", "pi")
            self._charge(intent, invoice["customer"], invoice["amount_due"], invoice["id"])
            payment = {"type": "payment_intent", "payment_intent": intent["id"]}
            self.add("invoice_payment", "inpay", invoice=invoice["id"], payment=payment)
            invoice["_intent"] = intent["id"]
        invoice["status"] = "paid"
        self.emit("invoice.paid", invoice)
        return self.emit("invoice.payment_succeeded", invoice)


def item_of(subscription):
    return subscription["items"]["data"][0]
