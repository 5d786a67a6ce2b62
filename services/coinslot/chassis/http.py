"""The HTTP client for calls to other companies' servers.

Every call has a time limit and a size limit, and fails with a chassis error. That error names only
the type of the cause, because aiohttp's own errors quote the URL and the headers, which hold keys.
"""

import asyncio
import json
import socket
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, Self

import aiohttp
from yarl import URL

from coinslot.chassis.errors import Error, Transient, UpstreamFailed, UpstreamTimedOut
from coinslot.chassis.security import addresses

MAX_REPLY_BYTES = 1024 * 1024

_CONNECT_SECONDS = 10
# Idle connections are dropped before a server drops them. uvicorn does so at 5 s.
_KEEPALIVE_SECONDS = 4
_NOT_CONNECTED = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)


class _PrivateAddress(OSError):
    """An `OSError`, so that aiohttp goes on to the name's other addresses."""


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str]
    body: bytes

    def json(self, **options: Any) -> Any:
        """The parsed body, or None if it is not JSON."""
        try:
            return json.loads(self.body, **options)
        except ValueError:
            return None


@dataclass
class HttpClient:
    """A pool of connections to one party. Use it with `async with`."""

    # The other party's name in error messages.
    name: str
    timeout_seconds: float
    headers: Mapping[str, str] | None = None
    max_reply_bytes: int = MAX_REPLY_BYTES
    tls: ssl.SSLContext | None = None
    failed: type[Transient] = UpstreamFailed
    timed_out: type[Transient] = UpstreamTimedOut
    # Set it to tell apart a call that never connected, and so is certain to have had no effect.
    unreachable: type[Transient] | None = None
    # Set it for URLs that others choose: only public addresses and these networks are dialled.
    allowed_networks: addresses.Networks | None = None

    async def __aenter__(self) -> Self:
        self._session = aiohttp.ClientSession(
            # With a limit on connections, calls that hang would make all others queue.
            connector=aiohttp.TCPConnector(
                limit=0,
                keepalive_timeout=_KEEPALIVE_SECONDS,
                ssl=self.tls or True,
                socket_factory=self._new_socket,
            ),
            headers=self.headers,
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=_CONNECT_SECONDS),
            read_bufsize=1024 * 1024,
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def request(
        self, method: str, url: str | URL, *, skip_body: bool = False, **options: Any
    ) -> Reply:
        """The whole reply, whatever its status. `options` are those of `stream`."""
        async with self.stream(method, url, **options) as response:
            body = b"" if skip_body else await self.read(response)
            return Reply(response.status, response.headers, body)

    @asynccontextmanager
    async def stream(
        self,
        method: str,
        url: str | URL,
        *,
        timeout_seconds: float | None = None,
        allow_redirects: bool = False,
        **options: Any,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """The reply, for the caller to read and to limit in size. `options` are aiohttp's.

        The time limit covers the whole block, and a failed read in it becomes a chassis error.
        """
        seconds = self.timeout_seconds if timeout_seconds is None else timeout_seconds
        try:
            async with (
                asyncio.timeout(seconds),
                self._session.request(
                    method, url, allow_redirects=allow_redirects, **options
                ) as response,
            ):
                yield response
        except (TimeoutError, aiohttp.ClientError, ValueError) as error:
            raise self._chassis_error(error) from None

    def _chassis_error(self, error: Exception) -> Error:
        if isinstance(error.__cause__, _PrivateAddress):
            return addresses.AddressRefused(f"{self.name}: a private address")
        if self.unreachable and isinstance(error, _NOT_CONNECTED):
            return self.unreachable(f"{self.name}: {type(error).__name__}")
        if isinstance(error, TimeoutError):
            return self.timed_out(f"{self.name}: no answer in time")
        return self.failed(f"{self.name}: {type(error).__name__}")

    def _new_socket(self, target: aiohttp.AddrInfoType) -> socket.socket:
        """This sees the very address that is dialled, so no second lookup gets past the rule."""
        family, kind, protocol, _, address = target
        networks = self.allowed_networks
        if networks is not None and not addresses.is_allowed(str(address[0]), networks):
            raise _PrivateAddress
        return socket.socket(family, kind, protocol)

    async def read(self, response: aiohttp.ClientResponse) -> bytes:
        pieces, size = [], 0
        async for piece in response.content.iter_any():
            pieces.append(piece)
            size += len(piece)
            if size > self.max_reply_bytes:
                raise self.failed(f"{self.name}: a reply of more than {self.max_reply_bytes} bytes")
        return b"".join(pieces)
