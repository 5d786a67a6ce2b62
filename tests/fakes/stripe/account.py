"""The account's objects, and what customers, banks and time do to them."""

import itertools
import secrets
from collections import defaultdict

from tests.fakes.stripe.shapes import Refusal, render
from tests.fakes.stripe.subscriptions import Subscriptions


class Account(Subscriptions):
    """Times are Unix seconds. Keys that start with `_` never leave the fake."""

    def __init__(self, clock, old_shape=False):
        self.clock = clock
        # As before the API version 2025-03-31.
        self.old_shape = old_shape
        self.objects = {}
        # Oldest first: by kind, and by kind and the id of a customer or a subscription.
        self.lists = defaultdict(list)
        # The events that no test has taken yet.
        self.events = []
        # Customers whose card is declined, whose bank asks for 3-D Secure, and who pay by debit.
        self.declining, self.authenticating, self.debited = set(), set(), set()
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
            if delayed:
                self.debited.add(session["customer"])
            subscription = self.subscribe(
                session["customer"], session["_price"], session["_trial"], session["amount_total"]
            )
            status = "unpaid" if delayed else "paid"
            session |= {"subscription": subscription["id"], "payment_status": status}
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

    def charge_of(self, paid):
        """The charge of a session or an invoice."""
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
