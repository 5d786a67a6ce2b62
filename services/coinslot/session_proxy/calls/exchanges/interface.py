"""An exchange is one call's dealings with its backend: what is sent, what is relayed, and its cost.

It does no accounting and knows no user. `ProxiedCall` drives it, in the order of its methods.
"""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import aiohttp

from coinslot.session_proxy.calls.app_reply import AppReply

Json = dict[str, Any]


@dataclass(frozen=True, slots=True)
class BackendRequest:
    method: str
    # Below the backend's address, encoded, and with any query.
    target: str
    body: bytes | AsyncIterator[bytes] | aiohttp.FormData = b""
    headers: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class BackendReply:
    """A backend's reply. Read the body either in pieces as they arrive, or whole."""

    status: int
    headers: Mapping[str, str]
    # Of the body, if the backend said.
    length: int | None
    pieces: Callable[[], AsyncIterator[bytes]]
    whole: Callable[[], Awaitable[bytes]]


class Ending(StrEnum):
    COMPLETED = "completed"
    # The backend found fault with the request, or had no room for it.
    REFUSED = "refused"
    BUSY = "busy"
    # The backend failed, broke off or could not be reached.
    FAILED = "failed"
    HUNG_UP = "hung_up"
    OUT_OF_CREDIT = "out_of_credit"
    OUT_OF_TIME = "out_of_time"


class Cost(NamedTuple):
    milli: int = 0
    estimated: bool = False


class Exchange(ABC):
    # The model or the route, and the feature that it needs.
    name: str
    requires: str | None
    # The least credit that is worth starting with, and the most that the call can cost.
    least_milli: int
    most_milli: int

    @abstractmethod
    def request(self, budget_milli: int) -> BackendRequest:
        """The request for the backend, capped so that it can't cost more than the budget."""

    def paid_seconds(self, budget_milli: int) -> float | None:
        """How long the budget lasts, for a call that is priced by the second."""
        return None

    @abstractmethod
    async def relay(self, response: BackendReply, reply: AppReply) -> None:
        """Pass a 2xx reply on as it arrives, but keep back what would tell the app it is over."""

    @property
    def nearly_over(self) -> bool:
        """Whether the work is done, so that a hang-up or a break no longer matters."""
        return False

    @abstractmethod
    def cost(self, ending: Ending, seconds: float) -> Cost:
        """The cost of a call that ended this way after `seconds` at the backend."""

    @abstractmethod
    def last_piece(self, receipt: Json) -> bytes:
        """The end of a completed reply, which is kept back until the call is charged."""
