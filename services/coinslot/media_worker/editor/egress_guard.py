"""Holds a child process to the address rule, whichever library opens its connections."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from coinslot.chassis.security.addresses import Networks, is_allowed, is_listed


@dataclass
class EgressGuard:
    """Judges each connection that this process makes, whichever library makes it.

    It sees the very address that is dialled, so neither a redirect nor a name that resolves
    differently the second time gets past. It can't be removed, so only a child installs it.
    """

    networks: Networks
    hosts: Sequence[str] = ("*",)
    # What it has refused, since libraries bury an error under their own.
    refusals: list[str] = field(default_factory=list)

    def install(self) -> None:
        sys.addaudithook(self._audit)

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "socket.getaddrinfo":
            host = arguments[0].decode() if isinstance(arguments[0], bytes) else str(arguments[0])
            if not is_listed(host, self.hosts):
                self._refuse(f"leads to {host[:100]}, which is not an allowed host")
        elif event == "socket.connect" and not is_allowed(str(arguments[1][0]), self.networks):
            self._refuse("leads to a private address")

    def _refuse(self, why: str) -> None:
        self.refusals.append(why)
        raise PermissionError(why)
