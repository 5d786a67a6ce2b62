"""Requests to the gateway: retries, and the token that they carry."""

import random
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote
from uuid import UUID, uuid4

import httpx

from coinslot.client import errors
from coinslot.client.errors import Json
from coinslot.client.transports import Transport

Id = str | UUID

DEFAULT_TIMEOUT_SECONDS = 30
DEFAULT_RETRIES = 4
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 30
# Any other 401 is about something that the request carried, such as a password or an app's token.
_TOKEN_REFUSED = ("UNAUTHENTICATED", "TOKEN_EXPIRED", "TOKEN_REVOKED")
# The characters that JavaScript's `encodeURI` keeps, so that both clients escape a key alike.
_KEPT_IN_KEY = "!#$&'()*+,/:;=?@"
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)


@dataclass
class Call:
    method: str
    path: str
    body: Mapping[str, Any] | None = None
    query: Mapping[str, Any] | None = None
    key: str | None = None
    # Whether a repeat is harmless even without a key.
    repeatable: bool = False
    timeout: float | None = None
    # Set once an attempt has failed in a way that leaves its outcome unknown.
    may_have_happened: bool = False

    @property
    def is_safe_to_repeat(self) -> bool:
        # The metered proxy charges for a call, whatever its verb.
        by_verb = self.method in ("GET", "PUT") and not self.path.startswith("/proxy/")
        return self.repeatable or bool(self.key) or by_verb


class Connection:
    def __init__(
        self,
        url: str,
        transport: Transport,
        new_token: Callable[[], Awaitable[str]],
        timeout: float,
        retries: int,
    ) -> None:
        self.transport = transport
        self.token = ""
        self._url = url.strip().rstrip("/")
        self._new_token = new_token
        self._timeout = timeout
        self._retries = retries
        if not self._url.lower().startswith(("http://", "https://")):
            raise ValueError("url must begin with http:// or https://.")

    async def call(self, call: Call) -> Any:
        """Send a call with the token, and renew the token once if it is refused."""
        token = self.token or await self._renew("")
        try:
            return await self.send(call, token)
        except errors.Unauthenticated as refusal:
            if refusal.code not in _TOKEN_REFUSED or not (renewed := await self._renew(token)):
                raise
        return await self.send(call, renewed)

    async def send(self, call: Call, token: str = "") -> Any:
        headers = {"authorization": f"Bearer {token}"} if token else {}
        if call.key:
            headers["idempotency-key"] = call.key
        if not call.path.startswith("/"):
            raise ValueError("path must begin with /.")
        options = {"headers": headers, "params": call.query, "json": call.body}
        request = self.request(call.method, self._url + call.path, call.timeout, **options)
        response = await self.retrying(call, lambda: self.transport.send(request))
        is_json = response.headers.get("content-type", "").startswith("application/json")
        return response.json() if is_json else response.content

    def request(
        self, method: str, url: str, timeout: float | None = None, **options: Any
    ) -> httpx.Request:
        limits = httpx.Timeout(timeout or self._timeout).as_dict()
        return httpx.Request(method, url, extensions={"timeout": limits}, **options)

    async def retrying(
        self, call: Call, attempt: Callable[[], Awaitable[httpx.Response]]
    ) -> httpx.Response:
        retried = 0
        while True:
            error: errors.CoinslotError
            asked_pause = None
            try:
                if (response := await attempt()).is_success:
                    return response
                error = errors.error_of(response)
                if not isinstance(error, errors.RateLimited | errors.Unavailable):
                    raise error
                asked_pause, unknown = error.retry_after, isinstance(error, errors.Unavailable)
            except httpx.RequestError as failure:
                error = errors.Unreachable(f"No reply from Coinslot: {failure!r}")
                unknown = not isinstance(failure, _NEVER_SENT)
            call.may_have_happened |= unknown
            pause = asked_pause or _backoff(retried)
            if retried >= self._retries or pause > _LONGEST_PAUSE_SECONDS:
                raise error
            if unknown and not call.is_safe_to_repeat:
                raise error
            await self.transport.sleep(pause)
            retried += 1

    async def _renew(self, refused: str) -> str:
        """Calls that were refused together share one renewal."""

        async def unless_renewed() -> str:
            if self.token == refused:
                self.token = await self._new_token()
            return self.token

        # A refresh token works once, so a cancelled caller must not lose the reply.
        return await self.transport.shield(self.transport.exclusively(unless_renewed))


def key_or_new(key: str | None) -> str:
    """Any text will do as a key, but a header takes only ASCII."""
    return quote(key, safe=_KEPT_IN_KEY) if key else str(uuid4())


def segment(value: Id) -> str:
    return quote(str(value).strip(), safe="")


def given(**fields: Any) -> Json:
    return {name: value for name, value in fields.items() if value is not None}


def _backoff(retried: int) -> float:
    longest = min(_FIRST_PAUSE_SECONDS * 2.0**retried, _LONGEST_PAUSE_SECONDS)
    return random.uniform(longest / 2, longest)  # noqa: S311
