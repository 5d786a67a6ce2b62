"""The operator's service account: its key file, and the access tokens that the key earns."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from pydantic import BaseModel

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import SetupError, UpstreamFailed
from coinslot.chassis.http import HttpClient
from coinslot.chassis.text_files import text_of

_SETTING = "COINSLOT_PLAY_SERVICE_ACCOUNT_FILE"
_SCOPE = "https://www.googleapis.com/auth/androidpublisher"
_AUDIENCE = "https://oauth2.googleapis.com/token"
_GRANT = "urn:ietf:params:oauth:grant-type:jwt-bearer"
_RENEW_EARLY_SECONDS = 300


class AccessRefused(UpstreamFailed):
    """The fault is in the operator's setup, so the purchase is kept and tried again."""


class _KeyFile(BaseModel):
    client_email: str
    private_key: str
    token_uri: str = _AUDIENCE


class _Issued(BaseModel):
    access_token: str
    expires_in: int = 3600


@dataclass(frozen=True)
class ServiceAccount:
    address: str
    token_url: str
    key: RSAPrivateKey = field(repr=False)

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            file = _KeyFile.model_validate_json(text_of(path.read_bytes()))
            key = load_pem_private_key(file.private_key.encode(), None)
        except OSError as error:
            raise SetupError(f"{_SETTING} can't be read: {error.strerror}.") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, RSAPrivateKey):
            raise SetupError(f"{_SETTING} is not the JSON key of a service account.")
        return cls(file.client_email, file.token_uri, key)


class AccessTokens:
    def __init__(self, account: ServiceAccount, http: HttpClient, clock: Clock) -> None:
        self._account = account
        self._http = http
        self._clock = clock
        self._token = ""
        self._renew_at = clock.now()

    async def current(self) -> str:
        now = self._clock.now()
        if not self._token or now >= self._renew_at:
            issued = await self._fetch(now)
            self._token = issued.access_token
            self._renew_at = now + timedelta(seconds=issued.expires_in - _RENEW_EARLY_SECONDS)
        return self._token

    def discard(self) -> None:
        self._token = ""

    async def _fetch(self, now: datetime) -> _Issued:
        account, issued_at = self._account, int(now.timestamp())
        claims = {"iss": account.address, "scope": _SCOPE, "aud": _AUDIENCE}
        lifetime = {"iat": issued_at, "exp": issued_at + 3600}
        assertion = jwt.encode(claims | lifetime, account.key, "RS256")
        form = {"grant_type": _GRANT, "assertion": assertion}
        reply = await self._http.request("POST", account.token_url, data=form)
        if reply.status in (400, 401, 403):
            raise AccessRefused(
                f"Google refuses the key in {_SETTING}. Check that the key still exists, and that"
                " this machine's clock is right."
            )
        try:
            return _Issued.model_validate_json(reply.body)
        except ValueError:
            raise UpstreamFailed(f"Google Play: HTTP {reply.status} for an access token") from None
