"""The account's subscriptions, with their invoices, schedules and pending updates."""

from datetime import UTC, datetime

from dateutil.relativedelta import relativedelta

from tests.fakes.stripe.shapes import Refusal

DAY = 86_400


def item_of(subscription):
    return subscription["items"]["data"][0]


def _period_end(price, start):
    length = relativedelta(**{price["recurring"]["interval"] + "s": 1})
    return int((datetime.fromtimestamp(start, UTC) + length).timestamp())


class Subscriptions:
    """A part of `Account`."""

    def subscribe(self, customer, price, trial_days=0, discounted=None):
        """It is active at once, even while a bank debit is on its way."""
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
        end = self.now + trial_days * DAY if trial_days else _period_end(price, self.now)
        item |= {"current_period_start": self.now, "current_period_end": end}
        self.emit("customer.subscription.created", subscription)
        line = self._line(price, 0 if trial_days else price["unit_amount"], self.now, end)
        invoice = self._draft(subscription, "subscription_create", [line])
        if discounted is not None:
            invoice["amount_due"] = min(invoice["amount_due"], discounted)
        self.collect(invoice)
        return subscription

    def renew(self, subscription, draft=False):
        """Its period ends, and the clock moves there if it is not there yet.

        Stripe leaves the invoice a draft for an hour. With `draft`, it waits for `collect`.
        """
        item = item_of(subscription)
        start = item["current_period_end"]
        self.clock.move_to(max(self.clock.now(), datetime.fromtimestamp(start, UTC)))
        if subscription["cancel_at_period_end"]:
            return self.cancel(subscription)
        if subscription.get("schedule"):
            for phase in self.get(subscription["schedule"])["phases"]:
                if phase["start_date"] == start:
                    item["price"] = self.get(phase["items"][0]["price"])
        price, end = item["price"], _period_end(item["price"], start)
        item |= {"current_period_start": start, "current_period_end": end}
        line = self._line(price, price["unit_amount"], start, end)
        invoice = self._draft(subscription, "subscription_cycle", [line])
        subscription["status"] = "active"
        if not draft:
            self.collect(invoice)
        self.emit("customer.subscription.updated", subscription)
        return invoice

    def collect(self, invoice):
        """Finalize an invoice, and try the customer's way of paying."""
        invoice |= {"status": "open", "attempt_count": invoice["attempt_count"] + 1}
        customer = invoice["customer"] if invoice["amount_due"] else None
        if customer in self.declining:
            self.get(invoice["subscription"])["status"] = "past_due"
            self.emit("invoice.payment_failed", invoice)
        elif customer not in self.debited:
            self.pay_invoice(invoice)

    def pay_invoice(self, invoice):
        """The money arrives: a debit clears, or the customer passes 3-D Secure."""
        if invoice["amount_due"]:
            intent = self.add("payment_intent", "pi")
            self._charge(intent, invoice["customer"], invoice["amount_due"], invoice["id"])
            payment = {"type": "payment_intent", "payment_intent": intent["id"]}
            self.add("invoice_payment", "inpay", invoice=invoice["id"], payment=payment)
            invoice["_intent"] = intent["id"]
        invoice["status"] = "paid"
        self.emit("invoice.paid", invoice)
        self.emit("invoice.payment_succeeded", invoice)
        if changes := invoice.pop("_pending", None):
            subscription = self.get(invoice["subscription"])
            self._apply(subscription, changes)
            self.emit("customer.subscription.pending_update_applied", subscription)

    def void(self, invoice):
        """A debit bounces, or a pending update expires. The subscription's status stays."""
        invoice["status"] = "void"
        if invoice.pop("_pending", None):
            self.get(invoice["subscription"])["pending_update"] = None
        self.emit("invoice.voided", invoice)

    def recover(self, subscription):
        """A later try at the open invoice succeeds."""
        self.declining.discard(subscription["customer"])
        self.collect(self.get(subscription["latest_invoice"]))
        self.update(subscription, status="active")

    def update(self, subscription, **fields):
        subscription |= fields
        self.emit("customer.subscription.updated", subscription)
        return subscription

    def change_price(self, subscription, price, behavior="error_if_incomplete", end_trial=False):
        changes, lines = self._prorate(subscription, price, end_trial)
        payer = subscription["customer"] if sum(line["amount"] for line in lines) > 0 else None
        if behavior == "error_if_incomplete" and payer in self.declining:
            raise Refusal("Your card was declined.", 402, "card_error", code="card_declined")
        if behavior == "error_if_incomplete" and payer in self.authenticating:
            code = "subscription_payment_intent_requires_action"
            raise Refusal("The payment needs further action.", 402, "card_error", code=code)
        if subscription.get("pending_update"):
            self.void(self.get(subscription["latest_invoice"]))
        invoice = self._draft(subscription, "subscription_update", lines)
        if behavior == "pending_if_incomplete" and payer in self.authenticating:
            invoice |= {"status": "open", "attempt_count": 1, "_pending": changes}
            return self.update(subscription, pending_update={"expires_at": self.now + 23 * 3600})
        self._apply(subscription, changes)
        self.collect(invoice)
        return self.update(subscription)

    def cancel(self, subscription, **fields):
        subscription |= {"status": "canceled", "schedule": None, **fields}
        self.emit("customer.subscription.deleted", subscription)
        return subscription

    def schedule(self, subscription):
        """A schedule with one phase: the current period."""
        if subscription.get("schedule"):
            raise Refusal("The subscription is already attached to a schedule.")
        item = item_of(subscription)
        phase = {
            "start_date": item["current_period_start"],
            "end_date": item["current_period_end"],
            "items": [{"price": item["price"]["id"], "quantity": 1}],
        }
        made = self.add(
            "subscription_schedule", "sub_sched", subscription=subscription["id"], phases=[phase]
        )
        self.update(subscription, schedule=made["id"])
        return made

    def set_phases(self, schedule, phases):
        current, following = phases
        if current["start_date"] != schedule["phases"][0]["start_date"]:
            raise Refusal("The start date of the current phase can't be changed.")
        start, price = current["end_date"], self.get(following["items"][0]["price"])
        following |= {"start_date": start, "end_date": _period_end(price, start)}
        schedule["phases"] = phases
        return schedule

    def release(self, schedule):
        self.update(self.get(schedule["subscription"]), schedule=None)
        return schedule

    def _prorate(self, subscription, price, end_trial):
        """The item's new fields, and the invoice's lines. Earlier invoices are taken as paid."""
        item = item_of(subscription)
        old, start, end = item["price"], item["current_period_start"], item["current_period_end"]
        trialing = subscription["status"] == "trialing"
        if trialing and not end_trial:
            return {"price": price}, [self._line(price, 0, self.now, end)]
        unused = max(end - self.now, 0) / (end - start)
        credit = self._line(old, -round(old["unit_amount"] * unused), self.now, end)
        if price["recurring"]["interval"] == old["recurring"]["interval"] and not trialing:
            charge = self._line(price, round(price["unit_amount"] * unused), self.now, end)
            return {"price": price}, [credit, charge]
        end = _period_end(price, self.now)
        charge = self._line(price, price["unit_amount"], self.now, end)
        changes = {"price": price, "current_period_start": self.now, "current_period_end": end}
        return changes, [charge] if trialing else [credit, charge]

    def _apply(self, subscription, changes):
        item_of(subscription).update(changes)
        subscription["pending_update"] = None
        if "current_period_end" in changes and subscription["status"] == "trialing":
            subscription["status"] = "active"

    def _line(self, price, amount, start, end):
        line = {"id": self.new_id("il"), "object": "line_item", "amount": amount}
        pricing = {"price_details": {"price": price["id"], "product": price["product"]}}
        return line | {"period": {"start": start, "end": end}, "pricing": pricing}

    def _draft(self, subscription, reason, lines):
        invoice = self.add(
            "invoice",
            "in",
            customer=subscription["customer"],
            subscription=subscription["id"],
            billing_reason=reason,
            status="draft",
            attempt_count=0,
            amount_due=max(sum(line["amount"] for line in lines), 0),
            currency=item_of(subscription)["price"]["currency"],
            # An invoice's own period looks back, and is not the one that it charges for.
            period_start=subscription["start_date"],
            period_end=lines[-1]["period"]["start"],
            _lines=lines,
        )
        invoice["hosted_invoice_url"] = f"https://invoice.stripe.test/{invoice['id']}"
        subscription["latest_invoice"] = invoice["id"]
        return invoice
