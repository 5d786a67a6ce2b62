"""Exchanges whose replies are passed on as bytes, at a fixed price or by the second."""

import math
import string
from collections.abc import Mapping
from decimal import Decimal
from urllib.parse import quote

from coinslot.chassis.rpc.statuses import HTTP_LENGTH
from coinslot.session_proxy.calls.app_reply import AppReply
from coinslot.session_proxy.calls.exchanges.interface import (
    BackendReply,
    BackendRequest,
    Cost,
    Ending,
    Exchange,
    Json,
)

# No other header reaches the app: it could set a cookie, name the backend or steer the gateway.
_PASSED_HEADERS = ("content-disposition", "content-language", "content-range", "etag")
_MAX_HEADER_LENGTH = 1000
_FREE = (Ending.REFUSED, Ending.BUSY, Ending.FAILED)


def content_type_of(headers: Mapping[str, str]) -> str:
    return _printable(headers.get("content-type") or "application/octet-stream")


def _printable(value: str) -> str:
    """gRPC's metadata is short, and ASCII."""
    return quote(value, safe=f" {string.punctuation}", errors="replace")[:_MAX_HEADER_LENGTH]


class _RawExchange(Exchange):
    def __init__(self, name: str, requires: str | None, request: BackendRequest) -> None:
        self.name, self.requires = name, requires
        self._request = request
        self._answered = False
        self._kept = b""

    def request(self, budget_milli: int) -> BackendRequest:
        return self._request

    async def relay(self, response: BackendReply, reply: AppReply) -> None:
        self._answered = True
        given = response.headers
        headers = {name: _printable(given[name]) for name in _PASSED_HEADERS if name in given}
        if response.length is not None:
            headers[HTTP_LENGTH] = str(response.length)
        reply.describe(response.status, content_type_of(given), headers)
        size = 0
        async for piece in response.pieces():
            size += len(piece)
            if size == response.length:
                self._kept = piece
            else:
                await reply.send(piece)

    def last_piece(self, receipt: Json) -> bytes:
        return self._kept


class FixedPriceExchange(_RawExchange):
    def __init__(
        self, name: str, requires: str | None, request: BackendRequest, price_milli: int
    ) -> None:
        super().__init__(name, requires, request)
        self.least_milli = self.most_milli = price_milli

    def cost(self, ending: Ending, seconds: float) -> Cost:
        return Cost(self.most_milli if self._answered and ending not in _FREE else 0)


class TimedExchange(_RawExchange):
    def __init__(
        self,
        name: str,
        requires: str | None,
        request: BackendRequest,
        per_second: Decimal,
        max_seconds: int,
    ) -> None:
        super().__init__(name, requires, request)
        self._milli_a_second = 1000 * per_second
        self._max_seconds = max_seconds
        self.least_milli, self.most_milli = self._price(1), self._price(max_seconds)

    def paid_seconds(self, budget_milli: int) -> float:
        return min(float(budget_milli / self._milli_a_second), self._max_seconds)

    def cost(self, ending: Ending, seconds: float) -> Cost:
        # A backend that stayed silent for all of `max_seconds` has failed like any other.
        silent = ending is Ending.OUT_OF_TIME and not self._answered
        return Cost(0 if silent or ending in _FREE else self._price(seconds))

    def _price(self, seconds: float) -> int:
        return math.ceil(Decimal(str(seconds)) * self._milli_a_second)
