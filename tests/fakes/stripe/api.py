"""What each call of Stripe's API does to the account."""

from tests.fakes.stripe import cards
from tests.fakes.stripe.shapes import Refusal
from tests.fakes.stripe.subscriptions import DAY, item_of

KINDS = {
    "billing/meters": "billing.meter",
    "billing/meter_events": "billing.meter_event",
    "billing_portal/sessions": "billing_portal.session",
    "checkout/sessions": "checkout.session",
    **{
        f"{kind}s": kind
        for kind in (
            *("charge", "coupon", "customer", "dispute", "invoice", "invoice_payment", "price"),
            *(
                "payment_intent",
                "payment_method",
                "product",
                "promotion_code",
                "refund",
                "subscription",
                "subscription_schedule",
            ),
        )
    },
}


def handle(account, verb, path, params):
    """The object, or the list of objects newest first, that a call answers with."""
    if path.startswith("subscription_items/"):
        return _item(account, path.partition("/")[2])
    prefix = next(prefix for prefix in KINDS if f"{path}/".startswith(f"{prefix}/"))
    kind, steps = KINDS[prefix], path.removeprefix(prefix).split("/")[1:]
    if "customer" in params:
        account.get(params["customer"])
    if not steps:
        return _matching(account, kind, params) if verb == "GET" else _CREATE[kind](account, params)
    found = account.get(steps[0])
    if found["object"] != kind:
        raise Refusal(f"No such {kind}: '{steps[0]}'", 404, code="resource_missing")
    if (verb, kind) == ("POST", "subscription_schedule"):
        releasing = steps[1:] == ["release"]
        return account.release(found) if releasing else account.set_phases(found, params["phases"])
    return _act_on(account, found, verb, steps[1:], params)


def _item(account, item_id):
    for subscription in account.lists["subscription"]:
        if item_of(subscription)["id"] == item_id:
            return item_of(subscription) | {"subscription": subscription["id"]}
    raise Refusal(f"Invalid subscription_item id: {item_id}", 404, code="resource_missing")


def _act_on(account, found, verb, steps, params):
    match verb, found["object"], steps:
        case "GET", _, []:
            return found
        case "GET", "invoice", ["lines"]:
            return found["_lines"]
        case "GET", "billing.meter", ["event_summaries"]:
            return _summaries(account, found, params)
        case "POST", "checkout.session", ["expire"]:
            return account.expire(found["id"])
        case "POST", "payment_intent", ["confirm"]:
            return cards.confirm(account, found, params)
        case "POST", "subscription", []:
            return _update_subscription(account, found, params)
        case "POST", "product" | "promotion_code", []:
            found |= params
            return found
        case "DELETE", "subscription", []:
            return account.cancel(found, **params)
        case "DELETE", "customer", []:
            found |= {"deleted": True, "email": None}
            return found
    raise Refusal("Unrecognized request URL.", 404)


def _matching(account, kind, params):
    owner = params.get("subscription") or params.get("customer")
    found = account.lists[(kind, owner) if owner else kind][::-1]
    for name, wanted in params.items():
        if name == "created":
            found = [one for one in found if one["created"] >= wanted["gte"]]
        elif name == "lookup_keys":
            found = [one for one in found if one.get("lookup_key") in wanted]
        elif name == "code":
            found = [one for one in found if one["code"].lower() == wanted.lower()]
        elif wanted != "all":
            found = [one for one in found if one.get(name) == wanted]
    if kind == "subscription" and "status" not in params:
        return [one for one in found if one["status"] != "canceled"]
    return found


def _product(account, params):
    if params["id"] in account.objects:
        raise Refusal("Product already exists.", code="resource_already_exists")
    return account.add("product", "prod", active=True, **params)


def _price(account, params):
    account.get(params["product"])
    transfer = params.pop("transfer_lookup_key", False)
    for other in _matching(account, "price", {"lookup_keys": [params["lookup_key"]]}):
        if not transfer:
            raise Refusal("A price already uses that lookup key.", param="lookup_key")
        other["lookup_key"] = None
    return account.add("price", "price", **{"active": True, "recurring": None} | params)


def _session(account, params):
    if params["mode"] == "setup" or "price_data" in params["line_items"][0]:
        return cards.page(account, params)
    [line] = params.pop("line_items")
    price = account.get(line["price"])
    if bool(price["recurring"]) != (params["mode"] == "subscription"):
        raise Refusal("The mode does not suit the price.", param="mode")
    if "discounts" in params and "allow_promotion_codes" in params:
        raise Refusal("You may only specify one of: allow_promotion_codes, discounts.")
    if "automatic_tax" in params and params.get("customer_update", {}).get("address") != "auto":
        raise Refusal("Automatic tax needs an address on the customer.", param="customer_update")
    total, code = price["unit_amount"] * line["quantity"], None
    for discount in params.get("discounts", ()):
        code = account.get(discount["promotion_code"])
        coupon = account.get(code["promotion"]["coupon"])
        if price["product"] not in coupon.get("applies_to", {}).get("products", [price["product"]]):
            raise Refusal("This coupon does not apply to anything in this order.")
        off = coupon.get("amount_off") or round(total * float(coupon["percent_off"]) / 100)
        total = max(total - off, 0)
    trial_days = params.pop("subscription_data", {}).get("trial_period_days", 0)
    state = {"status": "open", "payment_status": "unpaid", "payment_intent": None}
    terms = {"amount_total": total, "currency": price["currency"], "subscription": None}
    hidden = {"_price": price, "_code": code, "_trial": trial_days}
    session = account.add("checkout.session", "cs_test", **params | state | terms | hidden)
    session["url"] = f"https://checkout.stripe.test/{session['id']}"
    return session


def _update_subscription(account, subscription, params):
    if subscription["status"] == "canceled":
        raise Refusal("A canceled subscription can only update its metadata.")
    for item in params.get("items", ()):
        assert item["id"] == item_of(subscription)["id"], "this would add a second item"
        price, end_trial = account.get(item["price"]), params.get("trial_end") == "now"
        return account.change_price(subscription, price, params["payment_behavior"], end_trial)
    if subscription.get("schedule"):
        raise Refusal("The subscription is managed by a schedule. Update the schedule instead.")
    ending = params.get("cancel_at_period_end", False)
    ends_at = item_of(subscription)["current_period_end"] if ending else None
    return account.update(subscription, cancel_at_period_end=ending, cancel_at=ends_at)


def _meter_event(account, params):
    if not _matching(account, "billing.meter", {"event_name": params["event_name"]}):
        raise Refusal(f"No active meter was found for event_name {params['event_name']}.")
    if not account.now - 35 * DAY <= params["timestamp"] <= account.now + 300:
        raise Refusal("The timestamp is out of range.", param="timestamp")
    recent = {"identifier": params["identifier"], "created": {"gte": account.now - DAY}}
    if _matching(account, "billing.meter_event", recent):
        raise Refusal(f"An event already exists with identifier {params['identifier']}.")
    customer = params["payload"]["stripe_customer_id"]
    return account.add("billing.meter_event", "mev", customer=customer, **params)


def _summaries(account, meter, params):
    start, end = params["start_time"], params["end_time"]
    if start % 60 or end % 60:
        raise Refusal("The times must be aligned with minute boundaries.")
    theirs = {"customer": params["customer"], "event_name": meter["event_name"]}
    events = _matching(account, "billing.meter_event", theirs)
    total = sum(int(one["payload"]["value"]) for one in events if start <= one["timestamp"] < end)
    return [{"id": "mtrusg_1", "object": "billing.meter_event_summary", "aggregated_value": total}]


def _plain(kind, prefix, **defaults):
    return lambda account, params: account.add(kind, prefix, **defaults | params)


_CREATE = {
    "billing.meter": _plain("billing.meter", "mtr", status="active"),
    "billing.meter_event": _meter_event,
    "billing_portal.session": _plain("billing_portal.session", "bps", url="https://stripe.test/p"),
    "checkout.session": _session,
    "coupon": _plain("coupon", "coupon"),
    "customer": _plain("customer", "cus"),
    "payment_intent": _plain("payment_intent", "pi", status="requires_payment_method"),
    "price": _price,
    "product": _product,
    "promotion_code": _plain("promotion_code", "promo", active=True, times_redeemed=0),
    "subscription_schedule": lambda account, params: account.schedule(
        account.get(params["from_subscription"])
    ),
}
