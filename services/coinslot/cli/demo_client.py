"""What a phone does on the wire, for the demos. Every way that it can fail is a `SetupError`."""

import contextlib
import json
from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any, NoReturn
from urllib.parse import urlsplit
from uuid import uuid4

import aiohttp
from rich import box
from rich.table import Column, Table
from yarl import URL

from coinslot.chassis.errors import SetupError

# A real warm-up takes minutes, and a transfer as long as it takes.
_TIMEOUT = aiohttp.ClientTimeout(connect=10, sock_read=620)
_MOCK_LOGIN = "/auth/mock-login"


class Reply(dict[str, Any]):
    """A JSON object from the server."""

    def __missing__(self, field: str) -> NoReturn:
        raise SetupError(f"The server's reply has no `{field}`. Is that a Coinslot URL?")


class Refused(SetupError):
    """An error reply, as one line."""

    def __init__(self, route: str, status: int, reply: Reply) -> None:
        self.status, self.code = status, reply.get("code")
        line = f"{route} answered {status}"
        if "code" in reply:
            line += f" {reply['code']}: {reply['detail']} (support id {reply['support_id']})"
        super().__init__(line)


class App:
    def __init__(
        self, http: aiohttp.ClientSession, url: str, route: str = _MOCK_LOGIN, /, **proof: str
    ) -> None:
        self._http = http
        self._url = url
        self._route = route
        self._proof = proof or {"test_user_id": f"demo-{uuid4().hex[:8]}"}
        self._token = self.user_id = ""

    def signing_in_with(self, route: str = _MOCK_LOGIN, **proof: str) -> "App":
        """Somebody else, on the same connections."""
        return App(self._http, self._url, route, **proof)

    async def sign_in(self) -> str:
        """Returns a test user's name."""
        self._token = ""
        try:
            login = await self._once("POST", self._route, json=self._proof)
        except Refused as refusal:
            if self._route != _MOCK_LOGIN or refusal.status not in (401, 404):
                raise
            raise SetupError(
                f"{self._url} has no test login: the demo needs Coinslot in development mode."
            ) from refusal
        self._token, self.user_id = login["token"], login.get("user_id", "")
        return self._proof.get("test_user_id", "")

    async def get(self, path: str, **query: str) -> Reply:
        return await self.call("GET", path, params=query)

    async def post(self, path: str, **fields: str) -> Reply:
        return await self.call("POST", path, data=fields or None)

    async def send(self, path: str, /, **fields: object) -> Reply:
        """A POST of JSON."""
        return await self.call("POST", path, json=fields)

    async def call(self, method: str, path: str, **options: Any) -> Reply:
        try:
            return await self._once(method, path, **options)
        except Refused as refusal:
            if refusal.code != "TOKEN_EXPIRED":
                raise
        await self.sign_in()
        return await self._once(method, path, **options)

    async def _once(self, method: str, path: str, **options: Any) -> Reply:
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        async with self.request(method, self._url + path, headers=headers, **options) as response:
            return _parse(await response.read())

    @contextlib.asynccontextmanager
    async def request(
        self, method: str, url: str | URL, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A successful response from any URL, with no token. Errors leave out its signature."""
        parts = urlsplit(str(url))
        server, route = f"{parts.scheme}://{parts.netloc}", f"{method} {parts.path}"
        try:
            async with self._http.request(method, url, **options) as response:
                if not response.ok:
                    raise Refused(route, response.status, _parse(await response.read()))
                yield response
        except TimeoutError as error:
            raise SetupError(f"{server} did not answer {route} in time.") from error
        except aiohttp.ClientSSLError as error:
            raise SetupError(f"Cannot reach {server} over TLS: {error.os_error}") from error
        except aiohttp.ClientConnectorError as error:
            raise SetupError(f"Cannot reach {server}. Is `coinslot up` running?") from error
        except (aiohttp.ClientError, ValueError) as error:
            reason = " ".join(str(error).partition("?")[0].split())
            raise SetupError(f"{route} at {server} failed: {reason}") from error


@contextlib.asynccontextmanager
async def connected(url: str) -> AsyncIterator[App]:
    if not _is_http_url(url):
        raise SetupError(f"{url!r} is not a URL like http://127.0.0.1:8000.")
    async with aiohttp.ClientSession(timeout=_TIMEOUT) as http:
        yield App(http, url.rstrip("/"))


def journal(entries: list[Reply]) -> Table:
    amount = Column("Amount", justify="right")
    table = Table("Time (UTC)", "Entry", amount, "Unit", "Reason", box=box.SIMPLE)
    for entry in reversed(entries):
        written = datetime.fromisoformat(entry["created_at"])
        table.add_row(
            f"{written:%H:%M:%S}",
            entry["kind"],
            f"{entry['amount']:+.3f}",
            entry["unit"],
            entry["reason"],
        )
    return table


def _is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _parse(body: bytes) -> Reply:
    """Anything but a JSON object, such as a proxy's error page, is a reply with no fields."""
    with contextlib.suppress(ValueError):
        if isinstance(reply := json.loads(body, object_hook=Reply), Reply):
            return reply
    return Reply()
