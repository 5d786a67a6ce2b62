"""The console's web server. Only the gateway calls it."""

import asyncio
import gc
import logging
import mimetypes
import signal
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from http import HTTPStatus

import grpc
from aiohttp import web

from coinslot import catalog
from coinslot.chassis import contract, registry
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Error, NotFound, SetupError, Unauthenticated
from coinslot.chassis.rpc import statuses
from coinslot.chassis.rpc.call import REQUEST_ID
from coinslot.chassis.rpc.client import open_channel
from coinslot.chassis.security import tls
from coinslot.chassis.telemetry import logs
from coinslot.console import CONSOLE_PATH
from coinslot.console.failures import as_error, explained
from coinslot.console.pages.menu import MENU
from coinslot.console.rendering import STATIC, Renderer, redirect
from coinslot.console.routes import Download, Redirect, Route
from coinslot.console.settings import ConsoleSettings
from coinslot.console.submissions import Submissions
from coinslot.console.ui.blocks import Notice
from coinslot.console.visit import Visit, url

log = logging.getLogger(__name__)

_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "cross-origin-opener-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}


class Console:
    def __init__(
        self, settings: ConsoleSettings, channels: dict[str, grpc.aio.Channel], clock: Clock
    ) -> None:
        self._catalog = catalog.load(settings.catalog)
        self._channels = channels
        self._clock = clock
        self._settings = settings
        self._menu = {
            name: [route for route in routes if not route.when or route.when(self._catalog)]
            for name, routes in MENU.items()
        }
        self._renderer = Renderer(self._menu)
        self._submissions = Submissions(self._renderer)

    def application(self) -> web.Application:
        app = web.Application(client_max_size=contract.DEFAULT_MAX_BODY_KIB * 1024)
        app.on_response_prepare.append(_add_headers)
        app.router.add_get(CONSOLE_PATH + "/static/{name}", _static)
        for route in (route for routes in self._menu.values() for route in routes):
            app.router.add_get(CONSOLE_PATH + route.path, partial(self._answer, route))
            if route.form:
                app.router.add_post(CONSOLE_PATH + route.path, partial(self._answer, route))
        app.router.add_route("*", "/{rest:.*}", partial(self._answer, Route("")))
        return app

    async def _answer(self, route: Route, request: web.Request) -> web.StreamResponse:
        logs.support_id.set(request.headers.get(REQUEST_ID, "")[:8])
        visit = Visit(request, self._settings, self._catalog, self._channels, self._clock)
        try:
            return await self._respond(route, visit)
        except Unauthenticated:
            wanted = request.rel_url.raw_path_qs
            return redirect(visit, url("sign-in", next="" if wanted == url() else wanted))
        except Exception as failure:
            error = as_error(failure)
            status = statuses.status_of(error)[1]
            title, blocks = HTTPStatus(status).phrase, [Notice(explained(error), "bad")]
            return self._renderer.message(visit, title.capitalize(), blocks, url(), status)

    async def _respond(self, route: Route, visit: Visit) -> web.StreamResponse:
        request = visit.request
        form = route.form(visit) if route.form else None
        if form and request.method == "POST":
            return await self._submissions.answer(visit, form)
        if not (visit.api.token or (form and form.asks_password)):
            raise Unauthenticated
        if form:
            if not form.asks_password:
                await visit.check_caller()
            return await self._renderer.form(visit, form, {})
        if not route.page:
            if request.path.endswith("/"):
                return redirect(visit, request.rel_url.raw_path.rstrip("/"))
            raise NotFound("There is no such page.")
        shown = await route.page(visit)
        if isinstance(shown, Redirect):
            return redirect(visit, shown.href)
        if isinstance(shown, Download):
            return await _send(request, shown)
        return await self._renderer.page(visit, shown)


async def _send(request: web.Request, download: Download) -> web.StreamResponse:
    # Until the first chunk has come, a refusal can still be a page.
    first = await anext(download.chunks, b"")
    response = web.StreamResponse(
        headers={
            "content-type": download.content_type,
            "content-disposition": f'attachment; filename="{download.name}"',
        }
    )
    await response.prepare(request)
    try:
        await response.write(first)
        async for chunk in download.chunks:
            await response.write(chunk)
    except (Error, ConnectionError):
        # So that the browser reports a failed download, and keeps no half of a file.
        if request.transport:
            request.transport.abort()
    return response


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


async def _static(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    if name not in STATIC:
        raise web.HTTPNotFound
    return web.Response(
        body=STATIC[name],
        content_type=mimetypes.guess_type(name)[0],
        # A page names each file with a digest of the files.
        headers={"cache-control": "max-age=31536000, immutable"},
    )


@asynccontextmanager
async def running(settings: ConsoleSettings, clock: Clock) -> AsyncIterator[None]:
    async with AsyncExitStack() as resources:
        certificates = tls.Tls.read(settings.tls_dir)
        channels = {
            name: await resources.enter_async_context(
                open_channel(settings.address_of(name), certificates)
            )
            for name in registry.SERVICES
        }
        runner = web.AppRunner(
            Console(settings, channels, clock).application(),
            access_log=None,
            shutdown_timeout=settings.drain_seconds,
            max_line_size=contract.MAX_HEADER_KIB * 1024,
            max_field_size=contract.MAX_HEADER_KIB * 1024,
        )
        await runner.setup()
        resources.push_async_callback(runner.cleanup)
        host, _, port = settings.listen.rpartition(":")
        context = tls.http_server_context(settings.tls_dir) if settings.tls_dir else None
        try:
            # As for gRPC, `[::]` is every address, those of IPv4 too.
            own = None if host == "[::]" else host.strip("[]")
            await web.TCPSite(runner, own, int(port), ssl_context=context).start()
        except (OSError, ValueError, OverflowError):
            raise SetupError(f"COINSLOT_LISTEN: can't listen on {settings.listen}.") from None
        log.info("serving", extra={"address": settings.listen})
        yield


async def serve_until_signalled(settings: ConsoleSettings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with running(settings, Clock()):
        gc.freeze()
        await stop.wait()
