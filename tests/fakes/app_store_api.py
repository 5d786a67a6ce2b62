"""The App Store Server API: notification history, and consumption information."""

from contextlib import asynccontextmanager

import jwt
from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from coinslot.local.ports import LOOPBACK
from tests.fakes.app_store import BUNDLE_ID, milliseconds

ISSUER_ID, KEY_ID = "00000000-1111-2222-3333-444444444444", "KEY1234567"

_PAGE = 20
_KEPT_MS = 180 * 86_400_000


def _json(body, status=200):
    """Apple's library reads an error only if its content type has no charset."""
    response = web.json_response(body, status=status)
    response.charset = None
    return response


def _error(status, code):
    return _json({"errorCode": code, "errorMessage": "Refused."}, status)


class FakeServerApi:
    def __init__(self, apple):
        self.apple, self.key = apple, ec.generate_private_key(ec.SECP256R1())
        # By environment and transaction id.
        self.consumption = {}
        self.rate_limited = False

    @web.middleware
    async def admit(self, request, handler):
        token = request.headers["Authorization"].removeprefix("Bearer ")
        try:
            claims = jwt.decode(
                token,
                self.key.public_key(),
                ["ES256"],
                audience="appstoreconnect-v1",
                issuer=ISSUER_ID,
            )
        except jwt.PyJWTError:
            raise web.HTTPUnauthorized from None
        assert (claims["bid"], jwt.get_unverified_header(token)["kid"]) == (BUNDLE_ID, KEY_ID)
        return _error(429, 4290000) if self.rate_limited else await handler(request)

    async def history(self, request):
        span, skipped = await request.json(), int(request.query.get("paginationToken", 0))
        if span["startDate"] < milliseconds(self.apple.clock.now()) - _KEPT_MS:
            return _error(400, 4000012)
        if span["startDate"] >= span["endDate"]:
            return _error(400, 4000013)
        found = [
            body | {"sendAttempts": [{"attemptDate": sent_ms, "sendAttemptResult": "TIMED_OUT"}]}
            for environment, sent_ms, body in self.apple.history
            if environment == request.match_info["environment"]
            and span["startDate"] <= sent_ms <= span["endDate"]
        ][skipped:]
        more = {"hasMore": len(found) > _PAGE, "paginationToken": str(skipped + _PAGE)}
        return _json({"notificationHistory": found[:_PAGE]} | more)

    async def take_consumption(self, request):
        answer = await request.json()
        if answer["customerConsented"] is not True:
            return _error(400, 4000035)
        self.consumption[tuple(request.match_info.values())] = answer
        return web.Response(status=202)


@asynccontextmanager
async def serving(apple):
    fake = FakeServerApi(apple)
    app = web.Application(middlewares=[fake.admit])
    app.router.add_post("/{environment}/inApps/v1/notifications/history", fake.history)
    app.router.add_put(
        "/{environment}/inApps/v2/transactions/consumption/{id}", fake.take_consumption
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, LOOPBACK, 0).start()
    origin = f"http://{LOOPBACK}:{runner.addresses[0][1]}"
    pem = fake.key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    fake.settings = {
        "app_store_issuer_id": ISSUER_ID,
        "app_store_key_id": KEY_ID,
        "app_store_private_key": pem.decode().replace("\n", "\\n"),
        "app_store_api_url": f"{origin}/Production",
        "app_store_sandbox_api_url": f"{origin}/Sandbox",
    }
    try:
        yield fake
    finally:
        await runner.cleanup()
