"""Tries the way out to a server, for `coinslot doctor`. It connects, and sends nothing."""

import asyncio
import errno
import socket
from urllib.parse import urlsplit

CONNECT_SECONDS = 5

_USUAL_PORTS = {"http": 80, "https": 443, "smtp": 587, "smtps": 465}
_BLOCKED = "A firewall or the chart's `networkPolicy` may be blocking it"


async def try_connection(url: str) -> str:
    """What was found, or a `ConnectionError`. Both name only the port: the URL may be a secret."""
    parts = urlsplit(url if "://" in url else f"https://{url}")
    port = parts.port or _USUAL_PORTS[parts.scheme]
    try:
        async with asyncio.timeout(CONNECT_SECONDS):
            _, writer = await asyncio.open_connection(parts.hostname, port)
    except socket.gaierror:
        raise ConnectionError("Its host's name was not found") from None
    except TimeoutError:
        raise ConnectionError(f"Port {port} is silent. {_BLOCKED}") from None
    except OSError as error:
        cause = errno.errorcode.get(error.errno or 0, "no connection")
        raise ConnectionError(f"Port {port} can't be reached ({cause}). {_BLOCKED}") from None
    writer.close()
    return f"port {port} is open"
