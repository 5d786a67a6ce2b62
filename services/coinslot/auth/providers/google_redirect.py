"""Google's browser flow, for an app that has no Google SDK.

PKCE is used twice: between the app and us, and between us and Google. The first is what defeats
login CSRF with no cookie, since a flow ends only for the app that holds its verifier. No token
is ever in a URL.
"""

import base64
import hashlib
import secrets
from dataclasses import dataclass
from datetime import timedelta
from urllib.parse import urlencode
from uuid import UUID, uuid4

from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.auth.providers import web
from coinslot.auth.providers.linking import Linking
from coinslot.auth.providers.verifier import IdentityVerifier
from coinslot.auth.root_secret import RootSecret
from coinslot.auth.settings import Settings
from coinslot.auth.tables import redirect_flows as flows
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Invalid, Unauthenticated

TIME_AT_GOOGLE = timedelta(minutes=15)
TIME_TO_FINISH = timedelta(minutes=2)


class StateRefused(Invalid):
    code = "STATE_INVALID"
    default_detail = "This sign-in has expired or was already used. Start again from the app."


class CodeRefused(Unauthenticated):
    code = "CODE_INVALID"
    default_detail = "code has expired, was already used, or does not go with code_verifier."


@dataclass
class GoogleRedirect:
    database: Database
    verifier: IdentityVerifier
    linking: Linking
    secret: RootSecret
    settings: Settings
    client_secret: str
    clock: Clock

    async def start(self, redirect_uri: str, state: str, challenge: str, invite: str) -> str:
        """Where to send the browser."""
        if redirect_uri not in self.settings.redirect_uris:
            raise Invalid("redirect_uri is not one that is allowed.", field="redirect_uri")
        flow_id = uuid4()
        flow = flows.insert().values(
            id=flow_id,
            redirect_uri=redirect_uri,
            app_state=state,
            app_challenge=challenge.rstrip("="),
            invite_digest=invite,
            expires_at=self.clock.now() + TIME_AT_GOOGLE,
        )
        async with self.database.transaction() as tx:
            await tx.execute(flow)
        return _with_query(
            self.settings.google_authorize_url,
            **self._client(),
            response_type="code",
            scope="openid email",
            prompt="select_account",
            state=self.secret.stamp("state", flow_id.bytes),
            nonce=self.secret.derive("nonce", flow_id.hex),
            code_challenge=_s256(self.secret.derive("verifier", flow_id.hex)),
            code_challenge_method="S256",
        )

    async def come_back(self, state: str, google_code: str, error: str) -> str:
        """Where to send the browser on to."""
        flow_id, now = self.secret.unstamp("state", state), self.clock.now()
        if flow_id is None:
            raise StateRefused
        code = secrets.token_urlsafe()
        answered = (
            flows.update()
            .filter_by(id=UUID(bytes=flow_id), app_code_digest=None)
            .where(flows.c.expires_at > now)
            .values(
                app_code_digest=_s256(code),
                google_code=google_code,
                expires_at=now + TIME_TO_FINISH,
            )
        )
        async with self.database.transaction() as tx:
            flow = (await tx.execute(answered.returning(flows))).first()
        if flow is None:
            raise StateRefused
        if google_code and not error:
            return _with_query(flow.redirect_uri, code=code, state=flow.app_state)
        error = error if error == "access_denied" else "server_error"
        return _with_query(flow.redirect_uri, error=error, state=flow.app_state)

    async def finish(self, code: str, code_verifier: str, guest_id: UUID | None) -> SignIn:
        taken = flows.delete().filter_by(app_code_digest=_s256(code.strip())).returning(flows)
        async with self.database.transaction() as tx:
            flow = (await tx.execute(taken)).first()
        if not flow or flow.expires_at <= self.clock.now():
            raise CodeRefused
        if flow.app_challenge != _s256(code_verifier):
            raise CodeRefused
        grant = self._client() | {
            "client_secret": self.client_secret,
            "grant_type": "authorization_code",
            "code": flow.google_code,
            "code_verifier": self.secret.derive("verifier", flow.id.hex),
        }
        try:
            reply = await web.call("google.token", self.settings.google_token_url, grant)
        except web.GrantRefused:
            raise CodeRefused from None
        nonce = self.secret.derive("nonce", flow.id.hex)
        identity, _ = await self.verifier.identify(str(reply.get("id_token")), nonce)
        return await self.linking.sign_in(identity, flow.invite_digest, guest_id)

    def _client(self) -> dict[str, str]:
        callback = f"{self.settings.public_url.rstrip('/')}/auth/google/callback"
        return {"client_id": self.settings.google_web_client_id, "redirect_uri": callback}


def _s256(text: str) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).decode().rstrip("=")


def _with_query(url: str, /, **fields: str) -> str:
    return f"{url}{'&' if '?' in url else '?'}{urlencode(fields)}"
