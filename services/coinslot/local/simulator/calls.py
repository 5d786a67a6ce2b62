"""Modal's way with requests: a call outlives its caller, and a slow one is collected elsewhere."""

import asyncio
from collections.abc import Coroutine
from uuid import uuid4

from aiohttp import web

RESULT_ROUTE = "/results/{call_id}"
MAX_UNCOLLECTED_CALLS = 256


class Calls:
    def __init__(self, redirect_after_seconds: float) -> None:
        self._redirect_after_seconds = redirect_after_seconds
        self._running: set[asyncio.Task[web.Response]] = set()
        self._uncollected: dict[str, asyncio.Task[web.Response]] = {}

    async def run(
        self, request: web.Request, work: Coroutine[None, None, web.Response]
    ) -> web.Response:
        """Do the work to its end, whether or not the caller stays for the reply."""
        call = asyncio.create_task(work)
        self._running.add(call)
        call.add_done_callback(self._running.discard)
        return await self._reply_or_redirect(request, uuid4().hex, call)

    async def collect(self, request: web.Request) -> web.Response:
        call_id = request.match_info["call_id"]
        if (call := self._uncollected.pop(call_id, None)) is None:
            return web.json_response({"detail": "Not Found"}, status=404)
        return await self._reply_or_redirect(request, call_id, call)

    async def cancel_all(self, _: web.Application) -> None:
        for call in self._running:
            call.cancel()

    async def _reply_or_redirect(
        self, request: web.Request, call_id: str, call: asyncio.Task[web.Response]
    ) -> web.Response:
        await asyncio.wait([call], timeout=self._redirect_after_seconds)
        if call.done():
            return call.result()
        if len(self._uncollected) >= MAX_UNCOLLECTED_CALLS:
            del self._uncollected[next(iter(self._uncollected))]
        self._uncollected[call_id] = call
        result_url = request.url.with_path(RESULT_ROUTE.format(call_id=call_id))
        return web.Response(status=303, headers={"Location": str(result_url)})
