"""Calls the gateway as an administrator, and asks for the password whenever one is needed."""

import asyncio
import json
import math
from functools import partialmethod
from typing import IO, Annotated, Any
from urllib.parse import quote

import typer

from coinslot.chassis.errors import SetupError
from coinslot.cli.admin import prompts
from coinslot.cli.admin.logins import Logins
from coinslot.cli.admin.output import Reply, printable

DEFAULT_URL = "http://127.0.0.1:8000"
IMPORTS = "/api/v1/admin/user-imports"

Url = Annotated[
    str | None,
    typer.Option(
        "--url",
        envvar="COINSLOT_URL",
        help=f"The gateway. Without it: that of the last login, or else {DEFAULT_URL}.",
    ),
]

_TIMEOUT_SECONDS = 120


class Refused(SetupError):
    """An error reply, as one line."""

    def __init__(self, status: int, reply: Reply) -> None:
        self.status = status
        self.wants_password = status == 401 or reply["code"] == "FRESH_PASSWORD_NEEDED"
        line = f"{reply['code']}: {reply.get('detail')} (support id {reply.get('support_id')})"
        super().__init__(printable(line))


def segment(text: object) -> str:
    """Escape typed text so that it is one segment of a URL's path."""
    return quote(str(text).strip(), safe="").replace(".", "%2E")


class Client:
    def __init__(self, url: str | None) -> None:
        self._logins = Logins()
        self.url = (url or self._logins.last_url or DEFAULT_URL).strip().rstrip("/")
        if not self.url.lower().startswith(("http://", "https://")):
            raise SetupError("--url must start with https:// or http://.")

    def log_in(self, email: str) -> Reply:
        body = {"email": email, "password": prompts.password(f"Password of {email}")}
        reply = self._send("POST", "/api/v1/admin/login", body)
        self.log_out()
        self._logins.keep(self.url, email, reply["token"])
        return reply

    def log_out(self) -> None:
        if login := self._logins.find(self.url):
            self._logins.forget(self.url)
            try:
                self._send("POST", "/auth/logout", {}, login.token)
            except Refused as refusal:
                if not refusal.wants_password:
                    raise

    def request(
        self, method: str, path: str, into: IO[bytes] | None = None, /, **fields: Any
    ) -> Reply:
        """The fields are the query of a GET or DELETE, and else the body. None is left out.

        With `into`, a successful reply is written there as it arrives, and is not returned.
        """
        login = self._logins.find(self.url)
        if login is None:
            raise SetupError(f"Not logged in at {self.url}. Run `coinslot admin login EMAIL`.")
        given = {name: value for name, value in fields.items() if value is not None}
        for name, value in given.items():
            # Python reads `nan` and `inf` as numbers, and JSON has neither.
            if isinstance(value, float) and not math.isfinite(value):
                raise SetupError(f"{name} must be a finite number.")
        try:
            return self._send(method, path, given, login.token, into)
        except Refused as refusal:
            if not refusal.wants_password:
                raise
        return self._send(method, path, given, self.log_in(login.email)["token"], into)

    get = partialmethod(request, "GET")
    post = partialmethod(request, "POST")
    put = partialmethod(request, "PUT")
    patch = partialmethod(request, "PATCH")
    delete = partialmethod(request, "DELETE")

    def _send(
        self, method: str, path: str, fields: Reply, token: str = "", into: IO[bytes] | None = None
    ) -> Reply:
        status, body = asyncio.run(self._exchange(method, path, fields, token, into))
        try:
            reply = json.loads(body)
        except ValueError:
            reply = None
        if not isinstance(reply, dict) or (status >= 300 and "code" not in reply):
            raise SetupError(f"{self.url} answered {status}, and not as Coinslot does.")
        if status >= 300:
            raise Refused(status, reply)
        return reply

    async def _exchange(
        self, method: str, path: str, fields: Reply, token: str, into: IO[bytes] | None
    ) -> tuple[int, bytes]:
        import aiohttp

        options: dict[str, Any] = {"json": fields}
        if method in ("GET", "DELETE"):
            query = {k: str(v).lower() if isinstance(v, bool) else v for k, v in fields.items()}
            options = {"params": query}
        try:
            async with aiohttp.request(
                method,
                self.url + path,
                headers={"Authorization": f"Bearer {token}"} if token else {},
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(connect=_TIMEOUT_SECONDS, sock_read=_TIMEOUT_SECONDS),
                **options,
            ) as response:
                if into is None or response.status >= 300:
                    return response.status, await response.read()
                async for chunk in response.content.iter_any():
                    into.write(chunk)
                return response.status, b"{}"
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = str(error) or "it took too long"
            raise SetupError(f"No answer from {self.url}: {cause}") from None
