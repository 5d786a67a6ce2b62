"""What a kind of backend must provide. `registry.KINDS` lists them."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Protocol

from coinslot.chassis.http import Reply
from coinslot.session_proxy.calls.app_request import AppRequest
from coinslot.session_proxy.calls.exchanges.interface import BackendRequest, Exchange, Json

Fetch = Callable[[BackendRequest], Awaitable[Reply]]


class Kind(Protocol):
    """An instance is made for each backend, from its table in the catalog."""

    # Whether a 4xx reply reaches the app as it is, and not reworded in Coinslot's error shape.
    relays_refusals: bool

    def key_headers(self, key: str) -> Mapping[str, str]:
        """How the backend expects its key."""

    async def plan(self, request: AppRequest) -> Exchange | Json:
        """The exchange for a request, or a free answer that needs no backend.

        It refuses whatever the catalog doesn't list, and whatever could cost more than it says.
        """

    async def check(self, fetch: Fetch) -> str:
        """For `coinslot doctor`: try the backend without starting work, and say what was found."""
