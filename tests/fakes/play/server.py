"""The wire: the token exchange, the Developer API, Pub/Sub's signed pushes, and faults."""

import asyncio
import functools
import json
import secrets
from datetime import timedelta

import jwt
from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from coinslot.local.ports import LOOPBACK
from tests.fakes.play.account import ACKNOWLEDGED, PACKAGE, Account, milliseconds

ADDRESS = "coinslot@jam.iam.gserviceaccount.com"
AUDIENCE = "https://jam.example/api/v1/google/notifications"
API = "/androidpublisher/v3/applications/{packageName}/"
_SCOPE = "https://www.googleapis.com/auth/androidpublisher"


@functools.cache
def key_of(_holder):
    return rsa.generate_private_key(65537, 2048)


def error(status, reason):
    body = {"error": {"code": status, "message": reason, "errors": [{"reason": reason}]}}
    return web.json_response(body, status=status)


async def hanging(_request, handler):
    await asyncio.Event().wait()


async def down(_request, handler):
    return error(503, "backendError")


async def submit(user, product_id, token):
    body = {"product_id": product_id, "purchase_token": token}
    return await user.post("/api/v1/google/purchases", json=body)


class FakePlay(Account):
    def __init__(self, clock, folder):
        super().__init__(clock)
        self.key_file = folder / "play-key.json"
        # aiohttp middlewares for the Developer API. A test may change the list at any time.
        self.faults = []
        self.calls = []
        # The purchase tokens that Google has forgotten.
        self.gone = set()
        self.page_size = 1000
        # Each one's expiry.
        self.access_tokens = {}
        purchases = "purchases/products/{productId}/tokens/{token}"
        self.routes = {
            "GET purchases/productsv2/tokens/{token}": self._product,
            f"POST {purchases}:acknowledge": self._acknowledge,
            f"POST {purchases}:consume": self._consume,
            "GET purchases/subscriptionsv2/tokens/{token}": self._subscription,
            "POST purchases/subscriptionsv2/tokens/{token}:cancel": self._cancel,
            "POST purchases/subscriptions/{subscriptionId}/tokens/{token}:acknowledge": (
                self._acknowledge
            ),
            "GET purchases/voidedpurchases": self._voided,
            "GET orders/{orderId}": self._order,
        }

    async def __aenter__(self):
        app = web.Application()
        app.router.add_post("/token", self._issue_token)
        app.router.add_get("/certs", self._keys)
        for route in self.routes:
            method, path = route.split()
            app.router.add_route(method, API + path, functools.partial(self._through_faults, route))
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.01, handler_cancellation=True
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, LOOPBACK, 0).start()
        url = f"http://{LOOPBACK}:{self._runner.addresses[0][1]}"
        pem = key_of("operator").private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        key = {"type": "service_account", "client_email": ADDRESS, "private_key": pem.decode()}
        self.key_file.write_text(json.dumps(key | {"token_uri": f"{url}/token"}))
        self.settings = {
            "play_package_name": PACKAGE,
            "play_service_account_file": str(self.key_file),
            "play_api_url": url,
            "play_push_jwks_url": f"{url}/certs",
            "play_push_audience": AUDIENCE,
        }
        self.environment = {f"COINSLOT_{k.upper()}": v for k, v in self.settings.items()}
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    def push_token(self, signer="google", **changes):
        now = int(self.clock.now().timestamp())
        claims = {"iss": "https://accounts.google.com", "aud": AUDIENCE, "sub": "1137"}
        claims |= {"email": ADDRESS, "email_verified": True, "iat": now, "exp": now + 3600}
        claims = {name: value for name, value in (claims | changes).items() if value is not None}
        return jwt.encode(claims, key_of(signer), "RS256", {"kid": "google"})

    async def push(self, http, body, token=None):
        headers = {"authorization": f"Bearer {token or self.push_token()}"}
        return await http.post("/api/v1/google/notifications", json=body, headers=headers)

    async def _keys(self, _request):
        key = jwt.algorithms.RSAAlgorithm.to_jwk(key_of("google").public_key(), as_dict=True)
        return web.json_response({"keys": [key | {"kid": "google", "alg": "RS256", "use": "sig"}]})

    async def _issue_token(self, request):
        form = await request.post()
        assert form["grant_type"] == "urn:ietf:params:oauth:grant-type:jwt-bearer"
        try:
            claims = jwt.decode(
                form["assertion"],
                key_of("operator").public_key(),
                ["RS256"],
                audience="https://oauth2.googleapis.com/token",
                issuer=ADDRESS,
                options={"verify_exp": False, "verify_iat": False},
            )
        except jwt.PyJWTError:
            return web.json_response({"error": "invalid_grant"}, status=400)
        assert (claims["scope"], claims["exp"] - claims["iat"]) == (_SCOPE, 3600)
        token = f"ya29.{secrets.token_urlsafe()}"
        self.access_tokens[token] = self.clock.now() + timedelta(seconds=3599)
        return web.json_response(
            {"access_token": token, "expires_in": 3599, "token_type": "Bearer"}
        )

    async def _through_faults(self, route, request):
        self.calls.append(route)
        handler = functools.partial(self._answer, route)
        for fault in reversed(self.faults):
            handler = functools.partial(fault, handler=handler)
        return await handler(request)

    async def _answer(self, route, request):
        bearer, ids = request.headers["Authorization"].removeprefix("Bearer "), request.match_info
        if bearer not in self.access_tokens or self.access_tokens[bearer] <= self.clock.now():
            return error(401, "authError")
        if ids["packageName"] != PACKAGE:
            return error(404, "applicationNotFound")
        token, known = (
            ids.get("token"),
            self.products if "products" in route else self.subscriptions,
        )
        if token in self.gone:
            return error(410, "purchaseTokenNoLongerValid")
        if token and token not in known:
            return error(400, "invalid")
        return self.routes[route](request, token)

    def _product(self, _request, token):
        return web.json_response(self.products[token])

    def _subscription(self, _request, token):
        state = {"subscriptionState": f"SUBSCRIPTION_STATE_{self.state(token)}"}
        return web.json_response(self.subscriptions[token] | state)

    def _order(self, request, _token):
        order = self.orders.get(request.match_info["orderId"])
        return web.json_response(order) if order else error(404, "notFound")

    def _acknowledge(self, request, token):
        bought = self.products.get(token) or self.subscriptions[token]
        named = request.match_info.get("productId") or request.match_info["subscriptionId"]
        items = bought.get("productLineItem") or bought["lineItems"]
        if named not in [item["productId"] for item in items]:
            return error(400, "purchaseTokenMismatch")
        state = bought.get("purchaseStateContext", {}).get("purchaseState") or self.state(token)
        assert state != "PENDING", "a pending purchase must not be acknowledged"
        if state == "CANCELLED":
            return error(400, "invalidPurchaseState")
        bought["acknowledgementState"] = ACKNOWLEDGED
        bought.pop("outOfAppPurchaseContext", None)
        return web.Response(status=204)

    def _consume(self, request, token):
        items, named = self.products[token]["productLineItem"], request.match_info["productId"]
        response = self._acknowledge(request, token)
        if response.status == 204:
            [offer] = [one["productOfferDetails"] for one in items if one["productId"] == named]
            if offer["consumptionState"] == "CONSUMPTION_STATE_CONSUMED":
                return error(400, "productNotOwnedByUser")
            offer["consumptionState"] = "CONSUMPTION_STATE_CONSUMED"
        return response

    def _cancel(self, _request, token):
        if self.state(token) in ("CANCELED", "EXPIRED"):
            return error(400, "invalidPurchaseState")
        self.cancel(token)
        return web.json_response({})

    def _voided(self, request, _token):
        query = request.query
        # A page token stands for the first call's start time too.
        since, skipped = map(int, query.get("token", f"{query['startTime']}-0").split("-"))
        if since < int(milliseconds(self.clock.now() - timedelta(days=30))):
            return error(400, "invalid")
        parts = query.get("includeQuantityBasedPartialRefund") == "true"
        rows = [
            row
            for row in self.voided
            if int(row["voidedTimeMillis"]) >= since
            and (query.get("type") == "1" or row["purchaseToken"] in self.products)
            and (parts or "voidedQuantity" not in row)
        ]
        end = skipped + self.page_size
        page = {"voidedPurchases": rows[skipped:end]} if rows else {}
        more = {"tokenPagination": {"nextPageToken": f"{since}-{end}"}} if rows[end:] else {}
        return web.json_response(page | more)
