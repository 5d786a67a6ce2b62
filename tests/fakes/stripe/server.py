"""The wire: form bodies, keys, idempotency, pages, signed webhooks, and faults."""

import asyncio
import functools
import hashlib
import hmac
import json
import re
import time
from urllib.parse import parse_qsl

from aiohttp import web

from coinslot.local.ports import LOOPBACK
from tests.fakes.stripe import api
from tests.fakes.stripe.account import Account
from tests.fakes.stripe.shapes import Refusal, render

SECRET_KEY = "sk_test_of_the_fake"
WEBHOOK_SECRET = "whsec_of_the_fake"
WEBHOOK = "/api/v1/stripe/webhook"

_NUMBERS = {
    *(
        "amount",
        "amount_off",
        "duration_in_months",
        "end_time",
        "expires_at",
        "gte",
        "limit",
        "quantity",
    ),
    *("max_redemptions", "start_time", "timestamp", "trial_period_days", "unit_amount"),
    *("start_date", "end_date"),
}


def signature(body, secret=WEBHOOK_SECRET, age_seconds=0):
    # The SDK judges its age by the wall clock.
    signed_at = int(time.time()) - age_seconds
    digest = hmac.new(secret.encode(), b"%d.%s" % (signed_at, body), hashlib.sha256).hexdigest()
    return f"t={signed_at},v1={digest}"


async def post_event(http, event):
    body = json.dumps(event, indent=2, ensure_ascii=False).encode()
    headers = {"stripe-signature": signature(body), "content-type": "application/json"}
    return await http.post(WEBHOOK, content=body, headers=headers)


async def hanging(_request, handler):
    await asyncio.Event().wait()


async def down(_request, handler):
    error = {"error": {"type": "api_error", "message": "Something went wrong."}}
    return web.json_response(error, status=500, headers={"Stripe-Should-Retry": "false"})


class FakeStripe(Account):
    def __init__(self, clock, old_shape=False):
        super().__init__(clock, old_shape)
        # aiohttp middlewares. A test may change the list at any time.
        self.faults = []
        self.calls = []
        self._replies = {}
        # The paths whose next write fails with a 500, and the idempotency keys that replay one.
        self.failing_once, self._failed_keys = set(), set()
        self._metering = set()

    async def __aenter__(self):
        app = web.Application()
        app.router.add_route("*", "/v1/{path:.*}", self._through_faults)
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.01, handler_cancellation=True
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, LOOPBACK, 0).start()
        self.settings = {
            "stripe_api_url": f"http://{LOOPBACK}:{self._runner.addresses[0][1]}",
            "stripe_secret_key": SECRET_KEY,
            "stripe_webhook_secret": WEBHOOK_SECRET,
        }
        self.environment = {f"COINSLOT_{k.upper()}": v for k, v in self.settings.items()}
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    async def _through_faults(self, request):
        self.calls.append(f"{request.method} {request.path}")
        handler = self._answer
        for fault in reversed(self.faults):
            handler = functools.partial(fault, handler=handler)
        return await handler(request)

    async def _answer(self, request):
        form = await request.text() or request.rel_url.raw_query_string
        key = request.headers.get("Idempotency-Key")
        if key in self._failed_keys or (key and request.path in self.failing_once):
            return await self._fail_under(key, request)
        try:
            if request.path == "/v1/billing/meter_events":
                await self._take_meter_event(_nested(form))
            if request.headers["Authorization"] != f"Bearer {SECRET_KEY}":
                raise Refusal("Invalid API Key provided: sk_test_****", 401)
            assert key or request.method != "POST", "a write without an idempotency key"
            first_form, reply = self._replies.get(key, (form, None))
            if first_form != form:
                raise Refusal(
                    "Keys can only be used with the same parameters.", 400, "idempotency_error"
                )
            reply = reply or self._reply(request.method, request.match_info["path"], _nested(form))
        except Refusal as refusal:
            return web.json_response({"error": refusal.error}, status=refusal.status)
        if key:
            self._replies[key] = form, reply
        return web.json_response(reply)

    async def _fail_under(self, key, request):
        response = await down(request, None)
        if key in self._failed_keys:
            response.headers["Idempotent-Replayed"] = "true"
        else:
            self.failing_once.remove(request.path)
            self._failed_keys.add(key)
        return response

    async def _take_meter_event(self, params):
        """It takes a moment, in which another for the same customer and meter is refused."""
        stream = params["payload"]["stripe_customer_id"], params["event_name"]
        if stream in self._metering:
            raise Refusal("Too many concurrent requests.", 429, code="rate_limit")
        self._metering.add(stream)
        try:
            await asyncio.sleep(0.01)
        finally:
            self._metering.remove(stream)

    def _reply(self, verb, path, params):
        expand = [step.removeprefix("data.") for step in params.pop("expand", ())]
        limit, after = params.pop("limit", 10), params.pop("starting_after", None)
        found = api.handle(self, verb, path, params)
        if isinstance(found, dict):
            return render(self, found, expand)
        if after:
            place = self.get(after)["_place"]
            found = [one for one in found if one["_place"] < place]
        data = [render(self, one, expand) for one in found[:limit]]
        return {"object": "list", "url": path, "data": data, "has_more": len(found) > limit}


def _nested(form):
    """`a[0][b]=1` is `{"a": [{"b": "1"}]}`."""
    tree = {}
    for name, text in parse_qsl(form, keep_blank_values=True):
        *steps, last = re.findall(r"[^\[\]]+", name)
        value = int(text) if last in _NUMBERS else {"true": True, "false": False}.get(text, text)
        functools.reduce(lambda node, step: node.setdefault(step, {}), steps, tree)[last] = value
    return _with_lists(tree)


def _with_lists(node):
    if not isinstance(node, dict):
        return node
    if "0" in node:
        return [_with_lists(item) for item in node.values()]
    return {name: _with_lists(item) for name, item in node.items()}
