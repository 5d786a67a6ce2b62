"""Calls to a provider's servers."""

from collections.abc import Mapping
from typing import Any

from coinslot.chassis.errors import UpstreamFailed
from coinslot.chassis.telemetry import tracing

TIMEOUT_SECONDS = 4


class GrantRefused(UpstreamFailed):
    """OAuth's `invalid_grant`: the code or token is spent, expired, or never was one."""


async def call(name: str, url: str, form: Mapping[str, str] | None = None) -> dict[str, Any]:
    """GET a JSON object, or POST a form for one. `name` is such as `apple.keys`."""
    # Imported here, because a deployment with no provider need not load aiohttp.
    from coinslot.chassis.http import HttpClient

    with tracing.client_span(f"ext.{name}", {}):
        async with HttpClient(name, TIMEOUT_SECONDS, timed_out=UpstreamFailed) as http:
            method = "POST" if form else "GET"
            response = await http.request(method, url, data=form, allow_redirects=not form)
    reply = response.json() if response.body else {}
    if not isinstance(reply, dict):
        raise UpstreamFailed(f"{name}: the reply is not a JSON object")
    if response.status != 200:
        kind = GrantRefused if reply.get("error") == "invalid_grant" else UpstreamFailed
        raise kind(f"{name}: status {response.status}, {str(reply.get('error'))[:40]}")
    return reply
