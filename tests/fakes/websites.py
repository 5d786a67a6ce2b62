"""A site on loopback, with the pages that a test gives it."""

from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web

from coinslot.local.ports import LOOPBACK

# Loopback too, for a site that a test's settings do not allow.
NEXT_DOOR = "127.0.0.2"


class Site:
    def __init__(self):
        self.origin = ""
        # By path: a file, some HTML, or a handler.
        self.pages = {}
        self.visits = []

    async def serve(self, request):
        self.visits.append(request.path)
        match self.pages.get(request.path):
            case None:
                raise web.HTTPNotFound
            case Path() as file:
                return web.FileResponse(file)
            case str() as html:
                return web.Response(text=html, content_type="text/html")
            case handler:
                return await handler(request)


def redirect(url):
    async def handler(_):
        raise web.HTTPTemporaryRedirect(url)

    return handler


@asynccontextmanager
async def serving(address=LOOPBACK):
    site, app = Site(), web.Application()
    app.router.add_route("*", "/{path:.*}", site.serve)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, address, 0).start()
    site.origin = f"http://{address}:{runner.addresses[0][1]}"
    try:
        yield site
    finally:
        await runner.cleanup()
