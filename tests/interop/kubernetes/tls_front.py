"""TLS in front of the tests' PostgreSQL, which is built without it."""

import asyncio
import contextlib
import ssl
from urllib.parse import urlsplit

from coinslot.local.ports import LOOPBACK

_SSL_REQUEST_BYTES = 8


@contextlib.asynccontextmanager
async def serving(database_url, certificate, key):
    """The port on which that database takes only TLS."""
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(certificate, key)

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)

    async def relay(reader, writer):
        await reader.readexactly(_SSL_REQUEST_BYTES)
        writer.write(b"S")
        await writer.start_tls(tls)
        replies, requests = await asyncio.open_connection(LOOPBACK, urlsplit(database_url).port)
        await asyncio.gather(copy(reader, requests), copy(replies, writer))

    with contextlib.closing(await asyncio.start_server(relay, LOOPBACK, 0)) as server:
        yield server.sockets[0].getsockname()[1]
