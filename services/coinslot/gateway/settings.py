"""What an operator can set for the gateway."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from coinslot.chassis.settings import Listed, Settings

_ORIGIN = r"[a-z][a-z0-9+.-]*://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:\d{1,5})?"


def _origin(text: str) -> str:
    """An origin as a browser sends it: in lower case, with no last slash and no default port."""
    origin = text.lower().removesuffix("/")
    if origin != "*" and not re.fullmatch(_ORIGIN, origin):
        raise ValueError(
            f"has {text!r}, which is not an origin such as https://app.example.com."
            " Give a scheme, a whole host in ASCII and any port, and no path"
        )
    return origin.removesuffix(":443" if origin.startswith("https:") else ":80")


class GatewaySettings(Settings):
    # Where to serve REST.
    gateway_listen: str = "0.0.0.0:8000"
    # The web origins whose pages may call the API, such as `https://app.example.com`. `*` is any.
    cors_origins: Listed[Annotated[str, AfterValidator(_origin)]] = Field(default_factory=list)
    # How many proxies stand before the gateway and add to `X-Forwarded-For`.
    trusted_proxy_hops: int = Field(default=0, ge=0, le=10)
    # The heap at which the gateway sheds calls with 503. Keep it under half of its memory limit.
    gateway_heap_mib: int = Field(default=512, ge=128)
