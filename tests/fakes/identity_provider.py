"""An OpenID Connect issuer, with the further endpoints that Apple and Google have."""

import asyncio
import base64
import functools
import hashlib
import secrets
from contextlib import asynccontextmanager

import jwt
from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from yarl import URL

from coinslot.local.ports import LOOPBACK

APPLE_APP = "com.example.jam"
GOOGLE_APP = "ios.apps.example.com"
GOOGLE_WEB = "web.apps.example.com"
GOOGLE_SECRET = "secret-of-the-web-client"
APP_REDIRECT = "jam://signed-in"


@functools.cache
def rsa_key(_name):
    return rsa.generate_private_key(65537, 2048)


def s256(text):
    return base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).decode().rstrip("=")


class Provider:
    """One server plays every provider. Its public attributes are for a test to read or set."""

    def __init__(self):
        self.url = None
        self.clock = None
        self.keys = {"first": rsa_key("first"), "elliptic": ec.generate_private_key(ec.SECP256R1())}
        # With it, every endpoint answers with what it returns.
        self.fault = None
        self.key_fetches = 0
        self.keys_may_be_served = asyncio.Event()
        self.keys_may_be_served.set()
        # Who is at the browser. None declines.
        self.browser_user = None
        self.revocations_tried = 0
        self.revoked = []
        self._team_key = ec.generate_private_key(ec.SECP256R1())
        self._codes = {}
        self._refresh_tokens = {}

    def settings(self):
        pem = self._team_key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        return {
            "apple_client_ids": f"com.example.other, {APPLE_APP}",
            "apple_jwks_url": f"{self.url}/keys",
            "apple_token_url": f"{self.url}/token",
            "apple_revoke_url": f"{self.url}/revoke",
            "apple_team_id": "TEAM",
            "apple_key_id": "TEAMKEY",
            "apple_private_key": pem.decode().replace("\n", "\\n"),
            "google_client_ids": GOOGLE_APP,
            "google_jwks_url": f"{self.url}/keys",
            "google_authorize_url": f"{self.url}/authorize",
            "google_token_url": f"{self.url}/token",
            "google_web_client_id": GOOGLE_WEB,
            "google_web_client_secret": GOOGLE_SECRET,
            "redirect_uris": APP_REDIRECT,
            "supabase_url": self.url,
            "oidc_providers": f'{{"Acme": {{"issuer": "{self.url}/acme", "client_ids": "jam"}}}}',
        }

    def claims(self, route, sub, **more):
        """What a provider says of a user. A claim that is set to None is left out."""
        issuer, audience = {
            "apple": ("https://appleid.apple.com", APPLE_APP),
            "google": ("https://accounts.google.com", GOOGLE_APP),
            "supabase": (f"{self.url}/auth/v1", "authenticated"),
            "oidc/acme": (f"{self.url}/acme", "jam"),
        }[route]
        now = int(self.clock.now().timestamp())
        claims = {"iss": issuer, "aud": audience, "sub": sub, "iat": now, "exp": now + 600}
        if "email" in more and route != "supabase":
            claims["email_verified"] = True
        return {name: value for name, value in (claims | more).items() if value is not None}

    def token(self, route, sub, kid=None, **more):
        kid = kid or ("elliptic" if route == "supabase" else "first")
        key = self.keys[kid]
        return jwt.encode(self.claims(route, sub, **more), key, _algorithm(key), {"kid": kid})

    def apple_code(self, sub):
        return self._grant(client_id=APPLE_APP, id_token=self.token("apple", sub), sub=sub)

    def _grant(self, **grant):
        code = f"4/{secrets.token_urlsafe()}"
        self._codes[code] = grant
        return code

    def app(self):
        @web.middleware
        async def faults(request, handler):
            self.key_fetches += request.path.endswith(("/keys", "/jwks.json"))
            self.revocations_tried += request.path == "/revoke"
            return self.fault() if self.fault else await handler(request)

        app = web.Application(middlewares=[faults])
        app.router.add_get("/keys", self._keys)
        app.router.add_get("/auth/v1/.well-known/jwks.json", self._keys)
        app.router.add_get("/acme/.well-known/openid-configuration", self._discovery)
        app.router.add_get("/authorize", self._authorize)
        app.router.add_post("/token", self._token)
        app.router.add_post("/revoke", self._revoke)
        return app

    async def _keys(self, _request):
        await self.keys_may_be_served.wait()
        keys = [
            jwt.get_algorithm_by_name(_algorithm(key)).to_jwk(key.public_key(), as_dict=True)
            | {"kid": kid, "alg": _algorithm(key), "use": "sig"}
            for kid, key in self.keys.items()
        ]
        return web.json_response({"keys": keys})

    async def _discovery(self, _request):
        return web.json_response({"issuer": f"{self.url}/acme", "jwks_uri": f"{self.url}/keys"})

    async def _authorize(self, request):
        asked = request.query
        assert (asked["response_type"], asked["code_challenge_method"]) == ("code", "S256")
        answer = {"error": "access_denied"}
        if self.browser_user:
            claims = {"aud": asked["client_id"], "nonce": asked["nonce"]} | self.browser_user
            code = self._grant(**asked, id_token=self.token("google", **claims), sub=claims["sub"])
            answer = {"code": code, "scope": "email openid", "authuser": "0"}
        raise web.HTTPFound(URL(asked["redirect_uri"]).with_query(state=asked["state"], **answer))

    async def _token(self, request):
        form = await request.post()
        if not self._is_client(form):
            return _refusal("invalid_client")
        grant = self._codes.pop(form["code"], None)
        if (
            grant is None
            or form["grant_type"] != "authorization_code"
            or any(form.get(name) != grant.get(name) for name in ("client_id", "redirect_uri"))
            or grant.get("code_challenge") not in (None, s256(form.get("code_verifier", "")))
        ):
            return _refusal("invalid_grant")
        refresh_token = f"apple-refresh-{secrets.token_hex()}"
        self._refresh_tokens[refresh_token] = grant["sub"]
        return web.json_response({"id_token": grant["id_token"], "refresh_token": refresh_token})

    async def _revoke(self, request):
        form = await request.post()
        if not self._is_client(form) or form["token_type_hint"] != "refresh_token":
            return _refusal("invalid_client")
        self.revoked.append(self._refresh_tokens[form["token"]])
        return web.Response()

    def _is_client(self, form):
        secret = form["client_secret"]
        if form["client_id"] == GOOGLE_WEB:
            return secret == GOOGLE_SECRET
        claims = jwt.decode(
            secret,
            self._team_key.public_key(),
            ["ES256"],
            audience="https://appleid.apple.com",
            issuer="TEAM",
            subject=form["client_id"],
            options={"verify_iat": False, "verify_exp": False},
        )
        in_time = claims["iat"] <= self.clock.now().timestamp() < claims["exp"]
        return in_time and jwt.get_unverified_header(secret)["kid"] == "TEAMKEY"


def _algorithm(key):
    return "RS256" if isinstance(key, rsa.RSAPrivateKey) else "ES256"


def _refusal(error):
    return web.json_response({"error": error}, status=400)


@asynccontextmanager
async def running():
    provider = Provider()
    runner = web.AppRunner(provider.app(), access_log=None, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, LOOPBACK, 0).start()
    provider.url = f"http://{LOOPBACK}:{runner.addresses[0][1]}"
    try:
        yield provider
    finally:
        await runner.cleanup()
