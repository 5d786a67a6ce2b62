"""Saved cards, and the PaymentIntents and pages that use them."""

from tests.fakes.stripe.shapes import Refusal


def page(account, params):
    state = {"status": "open", "payment_status": "unpaid", "payment_intent": None}
    session = account.add("checkout.session", "cs_test", **params | state)
    session["url"] = f"https://checkout.stripe.test/{session['id']}"
    return session


def finish(account, url, refuses_with=None):
    """The customer enters a card. Its bank answers later charges with `refuses_with`."""
    session = account.get(url.rpartition("/")[2])
    customer = session["customer"]
    account.add("payment_method", "pm", customer=customer, type="card", _code=refuses_with)
    session["status"] = "complete"
    if session["mode"] == "payment":
        amount = session["line_items"][0]["price_data"]["unit_amount"]
        fields = session["payment_intent_data"] | {"customer": customer, "amount": amount}
        intent = _succeed(account, account.add("payment_intent", "pi", **fields))
        session |= {"payment_status": "paid", "payment_intent": intent["id"]}
    account.emit("checkout.session.completed", session)


def confirm(account, intent, params):
    if intent["status"] == "succeeded":
        raise Refusal("It has already succeeded.", code="payment_intent_unexpected_state")
    assert params["off_session"]
    if code := account.get(params["payment_method"])["_code"]:
        intent["last_payment_error"] = {"code": code}
        raise Refusal("Your card was declined.", 402, "card_error", code=code)
    return _succeed(account, intent)


def _succeed(account, intent):
    intent |= {"status": "succeeded", "last_payment_error": None}
    account.emit("payment_intent.succeeded", intent)
    return intent
