"""Any HTTP server: the routes that the catalog lists, with their bodies and queries as they are."""

import re
from collections.abc import Mapping
from decimal import Decimal
from urllib.parse import quote, unquote, unquote_to_bytes

from coinslot.catalog import milli
from coinslot.catalog.backends import Backend, Route
from coinslot.chassis.errors import SetupError
from coinslot.session_proxy.calls.app_request import AppRequest
from coinslot.session_proxy.calls.errors import NoSuchRoute
from coinslot.session_proxy.calls.exchanges.interface import BackendRequest, Exchange
from coinslot.session_proxy.calls.exchanges.raw import FixedPriceExchange, TimedExchange
from coinslot.session_proxy.calls.kinds.interface import Fetch

_PASSED_HEADERS = ("accept", "accept-language", "content-encoding", "range")
# In a decoded segment, whatever some server would take for a step to another path: nothing but
# dots, a slash, a control character, or an escape that it might decode again.
_LEAVES_ITS_SEGMENT = re.compile(r"^[. ]*(;|$)|[/\\\x00-\x1f\x7f]|%[0-9a-fA-F]{2}")


class HttpKind:
    relays_refusals = True

    def __init__(self, backend: Backend) -> None:
        # A fixed segment goes before a variable one, so `/render/hd` is never `/render/{scene}`.
        names = sorted(backend.routes, key=lambda name: [*map(_is_variable, name.split("/"))])
        self._routes = {name: backend.routes[name] for name in names}

    def key_headers(self, key: str) -> Mapping[str, str]:
        return {"authorization": f"Bearer {key}"}

    async def plan(self, request: AppRequest) -> Exchange:
        name, route, path = self._match(request)
        headers = {key: request.headers[key] for key in _PASSED_HEADERS if key in request.headers}
        if request.content_type:
            headers["content-type"] = request.content_type
        if request.length:
            headers["content-length"] = request.length
        target = f"{path}?{request.query}" if request.query else path
        sent = BackendRequest(request.method, target, await request.passed_on(), headers)
        if route.per_second and route.max_seconds:
            return TimedExchange(name, route.requires, sent, route.per_second, route.max_seconds)
        return FixedPriceExchange(name, route.requires, sent, milli(route.per_call or Decimal(0)))

    async def check(self, fetch: Fetch) -> str:
        # A listed route would start work. Any answer to this shows that the server is there.
        status = (await fetch(BackendRequest("OPTIONS", "/"))).status
        if status in (502, 503, 504):
            raise SetupError(f"It answers {status}. Is the server behind that address running?")
        return "answers; its routes and its key were not tried"

    def _match(self, request: AppRequest) -> tuple[str, Route, str]:
        for name, route in self._routes.items():
            method, template = name.split(" ")
            if method == request.method and (path := _filled(template, request.path)):
                return name, route, path
        raise NoSuchRoute


def _is_variable(segment: str) -> bool:
    return segment.startswith("{")


def _filled(template: str, given: list[str]) -> str | None:
    """The path to send, if the app's segments fit the template. It is rebuilt, and not copied."""
    wanted, filled = template.split("/")[1:], [""]
    if len(wanted) != len(given):
        return None
    for part, segment in zip(wanted, given, strict=True):
        if _is_variable(part) and not _LEAVES_ITS_SEGMENT.search(unquote(segment)):
            filled.append(quote(unquote_to_bytes(segment), safe=""))
        # Some servers ignore letter case, and would take `/render/HD` for `/render/hd`.
        elif not _is_variable(part) and part.lower() == unquote(segment).lower():
            filled.append(part)
        else:
            return None
    return "/".join(filled)
