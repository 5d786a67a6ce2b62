"""The connection to one backend. Its key, its address and its own errors go no further."""

import os
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Self

import aiohttp
from yarl import URL

from coinslot.catalog.backends import MAX_CALL_SECONDS, Backend
from coinslot.chassis.errors import Error, SetupError, UpstreamFailed
from coinslot.chassis.http import HttpClient, Reply
from coinslot.session_proxy.calls.capacity import Capacity
from coinslot.session_proxy.calls.errors import BackendBusy, BackendRefused
from coinslot.session_proxy.calls.exchanges.interface import BackendReply, BackendRequest
from coinslot.session_proxy.calls.kinds.registry import KINDS

# Of a reply that is read whole: a model's, when it is not streamed.
MAX_REPLY_BYTES = 32 * 1024 * 1024

_CONNECT_SECONDS = 10
# The most of a reply that waits in memory for a slow app.
_BUFFER_BYTES = 64 * 1024
# These statuses mean that the operator's key is wrong, and their bodies may quote the key.
_KEY_REFUSED = (401, 403, 407)
# From a model server, any other 4xx is a mistake in the catalog, such as an unknown model.
_REQUEST_REFUSED = (400, 413, 415, 422)


class BackendClient:
    """Use it with `async with`."""

    def __init__(self, name: str, table: Backend) -> None:
        self.name = name
        self.table = table
        self.kind = KINDS[table.kind](table)
        self.capacity = Capacity(table)
        url, key = URL(table.url), _key_of(name, table)
        self._url = str(url).rstrip("/")
        self._private = _private_words(key, url)
        # A compressed stream would arrive in bursts.
        headers = {"accept-encoding": "identity"}
        if key:
            headers |= {table.key_header: key} if table.key_header else self.kind.key_headers(key)
        self._http = HttpClient(f"backend {name}", table.timeout_seconds, headers, MAX_REPLY_BYTES)

    async def __aenter__(self) -> Self:
        await self._http.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.__aexit__()

    async def check(self) -> str:
        async def fetch(request: BackendRequest) -> Reply:
            url = self._url_of(request)
            return await self._http.request(request.method, url, headers=request.headers)

        return await self.kind.check(fetch)

    @asynccontextmanager
    async def send(
        self, request: BackendRequest, headers: Mapping[str, str], silence_seconds: float
    ) -> AsyncIterator[BackendReply]:
        """A 2xx reply. Any other is raised as an error, and a redirect is never followed."""
        async with self._http.stream(
            request.method,
            self._url_of(request),
            timeout_seconds=2 * MAX_CALL_SECONDS,  # The caller's own limit comes first.
            timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=silence_seconds),
            read_bufsize=_BUFFER_BYTES,
            data=request.body or None,
            headers={**request.headers, **headers},
        ) as response:
            reply = BackendReply(
                response.status,
                response.headers,
                # A body that is compressed all the same is passed on unpacked.
                None if "content-encoding" in response.headers else response.content_length,
                response.content.iter_any,
                partial(self._http.read, response),
            )
            if not 200 <= reply.status < 300:
                raise await self._error_for(reply)
            yield reply

    def _url_of(self, request: BackendRequest) -> URL:
        return URL(self._url + request.target, encoded=True)

    async def _error_for(self, response: BackendReply) -> Error:
        status = response.status
        if status == 429:
            wait = response.headers.get("retry-after", "")
            return BackendBusy(int(wait) if re.fullmatch(r"[1-9][0-9]{0,3}", wait) else 1)
        if status in _REQUEST_REFUSED or (
            self.kind.relays_refusals and 400 <= status < 500 and status not in _KEY_REFUSED
        ):
            body = self._private.sub(b"[hidden]", await response.whole())
            reply = Reply(status, response.headers, body)
            return BackendRefused(_message_in(reply), reply)
        return UpstreamFailed(f"backend {self.name}: status {status}")


def _key_of(name: str, table: Backend) -> str:
    key = os.environ.get(table.key_env, "").strip() if table.key_env else ""
    if table.key_env and not (key and key.isascii() and key.isprintable()):
        raise SetupError(f"backends.{name}: set {table.key_env} to its key, in one line of ASCII.")
    return key


def _private_words(key: str, url: URL) -> re.Pattern[bytes]:
    """Matches the key and the address. A bare host such as `model` is also an ordinary word."""
    host = re.escape(url.raw_host or "")
    bare = [host] if "." in host else []
    words = [re.escape(key), rf"{host}\]?:{url.port}", f"(?<=//){host}", *bare]
    return re.compile("|".join(filter(None, words)).encode())


def _message_in(refusal: Reply) -> str:
    match refusal.json():
        case {"error": {"message": str(text)}} | {"error": str(text)} | {"message": str(text)}:
            return text
    return ""
