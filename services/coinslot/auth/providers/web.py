"""Calls to a provider's servers."""

import json
from collections.abc import Mapping
from typing import Any

from coinslot.chassis import tracing
from coinslot.chassis.errors import UpstreamFailed

TIMEOUT_SECONDS = 4
_MAX_REPLY_BYTES = 1024 * 1024


class GrantRefused(UpstreamFailed):
    """OAuth's `invalid_grant`: the code or token is spent, expired, or never was one."""


async def call(name: str, url: str, form: Mapping[str, str] | None = None) -> dict[str, Any]:
    """GET a JSON object, or POST a form for one. `name` is such as `apple.keys`."""
    # Imported here, because a deployment with no provider has no use for it.
    import aiohttp

    body = b""
    try:
        with tracing.client_span(f"ext.{name}", {}):
            async with aiohttp.request(
                "POST" if form else "GET",
                url,
                data=form,
                allow_redirects=not form,
                timeout=aiohttp.ClientTimeout(total=TIMEOUT_SECONDS),
            ) as response:
                async for chunk in response.content.iter_any():
                    if len(body := body + chunk) > _MAX_REPLY_BYTES:
                        raise UpstreamFailed(f"{name}: the reply is too large")
        reply = json.loads(body or b"{}")
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        raise UpstreamFailed(f"{name}: {type(error).__name__}") from None
    if not isinstance(reply, dict):
        raise UpstreamFailed(f"{name}: the reply is not a JSON object")
    if response.status != 200:
        kind = GrantRefused if reply.get("error") == "invalid_grant" else UpstreamFailed
        raise kind(f"{name}: status {response.status}, {str(reply.get('error'))[:40]}")
    return reply
