"""The file in which each gateway's token waits for the next command. Only its owner can read it."""

import json
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

from coinslot.chassis.errors import SetupError


class Login(NamedTuple):
    email: str
    token: str


class Logins:
    def __init__(self) -> None:
        home = os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config"
        self._file = Path(home, "coinslot", "admin.json")
        try:
            stored = json.loads(self._file.read_bytes())
            self._by_url = {url: Login(**login) for url, login in stored.items()}
        except (OSError, ValueError, TypeError, AttributeError):
            # The file is only a cache, which the next login replaces.
            self._by_url = {}

    @property
    def last_url(self) -> str | None:
        return next(reversed(self._by_url), None)

    def find(self, url: str) -> Login | None:
        return self._by_url.get(url)

    def keep(self, url: str, email: str, token: str) -> None:
        self._by_url[url] = Login(email, token)
        self._write()

    def forget(self, url: str) -> None:
        del self._by_url[url]
        self._write()

    def _write(self) -> None:
        folder = self._file.parent
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A temporary file has mode 0600 from its first moment.
            with tempfile.NamedTemporaryFile("w", dir=folder, delete=False) as draft:
                json.dump({url: login._asdict() for url, login in self._by_url.items()}, draft)
            Path(draft.name).replace(self._file)
        except OSError as error:
            raise SetupError(f"Can't write {self._file}: {error.strerror}.") from None
