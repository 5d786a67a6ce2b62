"""A team's own HTTP server. It echoes a request's body, unless a test gives it another answer."""

import asyncio
from dataclasses import dataclass

from aiohttp import web


@dataclass
class Served:
    method: str
    target: str
    headers: dict
    body: bytes = b""
    cancelled: bool = False


class PhotoServer:
    def __init__(self):
        self.origin = ""
        self.served = []
        # An aiohttp handler, in place of the echo.
        self.answer = None
        # The echo waits for this.
        self.open = asyncio.Event()
        self.open.set()

    def streams(self, content_type, first, *, breaks=False, length=None):
        """Answer with `first`, wait until `open` is set, and then end or drop the connection."""

        async def answer(request):
            response = web.StreamResponse(headers={"content-type": content_type})
            response.content_length = length
            await response.prepare(request)
            await response.write(first)
            await self.open.wait()
            if breaks:
                request.transport.close()
            return response

        self.answer = answer
        self.open.clear()

    async def handle(self, request):
        self.served.append(call := Served(request.method, request.raw_path, request.headers))
        try:
            if self.answer:
                return await self.answer(request)
            call.body = await request.read()
            await self.open.wait()
            return web.Response(body=call.body, content_type="image/png")
        except asyncio.CancelledError:
            call.cancelled = True
            raise
