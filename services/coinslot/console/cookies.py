"""All that the console remembers of a browser. It is in cookies, so any replica can answer."""

import re
from collections.abc import Mapping
from enum import StrEnum
from urllib.parse import quote, unquote

from coinslot.console import CONSOLE_PATH

_YEAR_SECONDS = 365 * 24 * 3600


class Cookie(StrEnum):
    # The administrator's access token.
    TOKEN = "console_token"  # noqa: S105
    # A random value that every form repeats. The gateway also chooses a replica by it.
    CSRF = "console_csrf"
    # To show, and to fill in when the password is asked for again. It proves nothing.
    EMAIL = "console_email"
    ZONE = "console_zone"
    # What the last form did, for the page that follows it.
    NOTICE = "console_notice"


class Cookies:
    def __init__(self, received: Mapping[str, str], *, secure: bool) -> None:
        self._values = {name: unquote(received.get(name, "")) for name in Cookie}
        for name in (Cookie.TOKEN, Cookie.CSRF):
            if not re.fullmatch(r"[\w.-]+", self._values[name], re.ASCII):
                self._values[name] = ""
        self._secure = secure
        self._changes: dict[Cookie, str] = {}

    def __getitem__(self, name: Cookie) -> str:
        return self._values[name]

    def set(self, name: Cookie, value: str, seconds: int = _YEAR_SECONDS) -> None:
        self._values[name] = value
        # Lax, so that a link in a mail or a chat opens its page. No GET changes anything.
        self._changes[name] = (
            f"{name}={quote(value, safe='')}; Path={CONSOLE_PATH}; Max-Age={seconds}; HttpOnly;"
            f" SameSite=Lax{'; Secure' if self._secure else ''}"
        )

    def pop(self, name: Cookie) -> str:
        if value := self[name]:
            self.set(name, "", 0)
        return value

    @property
    def headers(self) -> list[tuple[str, str]]:
        return [("set-cookie", change) for change in self._changes.values()]
