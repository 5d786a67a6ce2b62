"""An object as Stripe sends it, in the shape before the API version 2025-03-31 or the one since."""

EMBEDDED_LINES = 10


class Refusal(Exception):
    def __init__(self, message, status=400, type="invalid_request_error", **fields):  # noqa: A002
        self.status, self.error = status, {"type": type, "message": message, **fields}


def render(account, stored, expand=()):
    shown = _copy(stored)
    kind = shown["object"]
    if kind == "subscription" and account.old_shape:
        for item in shown["items"]["data"]:
            for name in ("current_period_start", "current_period_end"):
                shown[name] = item.pop(name)
    elif kind == "invoice":
        lines = [render(account, line) for line in stored["_lines"]]
        more = len(lines) > EMBEDDED_LINES
        shown["lines"] = {"object": "list", "data": lines[:EMBEDDED_LINES], "has_more": more}
        if not account.old_shape:
            details = {"subscription_details": {"subscription": shown["subscription"]}}
            shown["parent"] = details if shown.pop("subscription") else None
    elif kind == "line_item" and account.old_shape:
        shown["price"] = render(
            account, account.get(shown.pop("pricing")["price_details"]["price"])
        )
    elif kind == "charge" and account.old_shape:
        shown["invoice"] = stored["_invoice"]
    for path in expand:
        *steps, name = path.split(".")
        holder = shown[steps[0]] if steps else shown
        if holder[name]:
            holder[name] = render(account, account.get(holder[name]))
    return shown


def _copy(value):
    if isinstance(value, dict):
        return {name: _copy(item) for name, item in value.items() if not name.startswith("_")}
    return [_copy(item) for item in value] if isinstance(value, list) else value
