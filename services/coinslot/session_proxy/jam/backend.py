"""The GPU backend: the one module that knows its HTTP protocol."""

import asyncio
import io
import json
import re
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from datetime import timedelta
from functools import cache
from http import HTTPStatus
from typing import Annotated, Any, Self, TypeVar
from urllib.parse import parse_qsl
from uuid import UUID

import aiohttp
from pydantic import BaseModel, Field, ValidationError
from yarl import URL

from coinslot.chassis import contract
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Error, Transient
from coinslot.chassis.http import HttpClient
from coinslot.chassis.telemetry import metrics, tracing
from coinslot.session_proxy.jam.errors import (
    BackendFailed,
    BackendTimedOut,
    JamConflict,
    JamRefused,
)
from coinslot.session_proxy.jam.forms import Fields, Upload
from coinslot.session_proxy.jam.rules.meter import USUAL_WINDOW, Run
from coinslot.session_proxy.settings import Settings

# Each time-out is shorter than the deadline of the RPCs that wait for such a call.
PEEK_TIMEOUT_SECONDS = 3
CLOSE_TIMEOUT_SECONDS = 3
PROBE_TIMEOUT_SECONDS = 10
CALL_TIMEOUT_SECONDS = 30
LONG_TIMEOUT_SECONDS = 300

PEEK_ATTEMPTS = 3
MAX_REDIRECTS = 100
MAX_REPLY_BYTES = contract.MAX_MESSAGE_BYTES - 1024
# A longer reply to `/jam/next` is audio, and is not parsed.
MAX_PARSED_CHUNK_BYTES = 16 * 1024

_PEEK_PAUSE_SECONDS = 0.2
_PEEKS_AT_ONCE = 100
_SLOW_PEEK_SECONDS = 0.1
_SLOW_ROUTES = ("/jam/start", "/jam/reseed", "/jam/reseed_splice")
_REFUSALS = (400, 409, 413, 415, 422)
_CONFLICTS = ("jam already running", "no active jam")
_FILE_PATH = re.compile(r"(?<![\w/])/(?!jam/)[\w.-]+(?:/[\w.-]+)+/?")

_CALLS = metrics.counter("coinslot.gpu.calls", "Calls to the GPU backend.")
_FAILURES = metrics.counter(
    "coinslot.gpu.failures", "Calls that the GPU backend failed or did not answer."
)

Seconds = Annotated[float, Field(ge=0, lt=1e11)]
Reply = TypeVar("Reply", bound=BaseModel)


class _Warmup(BaseModel):
    warmed: bool
    container_warmup_seconds: Seconds | None = None


class _Acknowledged(BaseModel):
    """A reply that is not read. That of a close has no start time, so a peek is used instead."""


class _Peek(BaseModel):
    """`billable_elapsed_seconds` is left out on purpose: it keeps growing after a close."""

    billing_state: str
    jam_running: bool | None = None
    billable_start_ts: Seconds | None = None
    last_activity_ts: Seconds | None = None
    closed_last_activity_ts: Seconds | None = None
    idle_seconds: Annotated[float, Field(gt=-1e9, lt=1e9)] | None = None
    scaledown_window_seconds: Annotated[float, Field(gt=0, lt=1e9)] = USUAL_WINDOW.total_seconds()


class GpuBackend:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._url = URL(settings.gpu_url)
        self._clock = clock
        self._peeks = asyncio.Semaphore(_PEEKS_AT_ONCE)
        secrets = {
            "X-API-Key": settings.gpu_api_key,
            "Modal-Key": settings.gpu_modal_key,
            "Modal-Secret": settings.gpu_modal_secret,
        }
        self._http = HttpClient(
            "The GPU backend",
            LONG_TIMEOUT_SECONDS,
            headers={name: key.get_secret_value() for name, key in secrets.items() if key},
            max_reply_bytes=MAX_REPLY_BYTES,
            failed=BackendFailed,
            timed_out=BackendTimedOut,
        )

    async def __aenter__(self) -> Self:
        await self._http.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.__aexit__()

    async def warm_up(self, session_id: UUID, extras: str) -> float:
        """Start a container, and return how many seconds that took."""
        reply = await self._call(
            _Warmup, "POST", "/warmup", session_id, LONG_TIMEOUT_SECONDS, parse_qsl(extras)
        )
        if not reply.warmed:
            raise BackendFailed("/warmup: the container is not warm")
        return reply.container_warmup_seconds or 0

    async def peek(self, session_id: UUID) -> Run | None:
        """The session's run, or None while a container boots. It never touches the container."""
        async with self._limiting_peeks():
            peek = await self._call(_Peek, "GET", "/status/peek", session_id, PEEK_TIMEOUT_SECONDS)
        if peek.billable_start_ts is None:
            return None
        closed = peek.billing_state == "closed"
        activity_ts = peek.closed_last_activity_ts if closed else peek.last_activity_ts
        return Run(
            start_us=round(peek.billable_start_ts * 1e6),
            activity_us=round((activity_ts or peek.billable_start_ts) * 1e6),
            active_at=self._clock.now() - timedelta(seconds=max(0, peek.idle_seconds or 0)),
            window=timedelta(seconds=peek.scaledown_window_seconds),
            jam_running=bool(peek.jam_running),
            closed=closed,
        )

    async def peek_with_retries(self, session_id: UUID) -> Run | None:
        """For a session's first and last peeks, which no later tick can replace."""
        for _ in range(PEEK_ATTEMPTS - 1):
            try:
                return await self.peek(session_id)
            except Transient:
                await self._clock.sleep(_PEEK_PAUSE_SECONDS)
        return await self.peek(session_id)

    async def probe(self, session_id: UUID) -> None:
        """Fails unless the container answers a keepalive that carries nothing of the app's."""
        fields = [("keepalive", "1")]
        await self._call(
            _Acknowledged, "POST", "/status", session_id, PROBE_TIMEOUT_SECONDS, fields
        )

    async def close(self, session_id: UUID, reason: str, extras: str) -> None:
        fields = parse_qsl(extras)
        if "reason" not in dict(fields):
            fields.append(("reason", reason))
        await self._call(
            _Acknowledged, "POST", "/session/close", session_id, CLOSE_TIMEOUT_SECONDS, fields
        )

    async def relay(self, route: str, session_id: UUID, fields: Fields) -> dict[str, Any]:
        """Pass an app's call on to the backend."""
        seconds = LONG_TIMEOUT_SECONDS if route in _SLOW_ROUTES else CALL_TIMEOUT_SECONDS
        return _accepted(route, *await self._send("POST", route, session_id, seconds, fields))

    async def next_chunk(self, session_id: UUID, fields: Fields) -> bytes:
        route = "/jam/next"
        status, body = await self._send("GET", route, session_id, CALL_TIMEOUT_SECONDS, fields)
        if status != HTTPStatus.OK or len(body) <= MAX_PARSED_CHUNK_BYTES or body[:1] != b"{":
            _accepted(route, status, body)
        return body

    @asynccontextmanager
    async def _limiting_peeks(self) -> AsyncIterator[None]:
        """Limits peeks at once, so that a tick reuses connections. A slow peek stops counting."""
        await self._peeks.acquire()
        permit = ExitStack()
        permit.callback(self._peeks.release)
        too_slow = asyncio.get_running_loop().call_later(_SLOW_PEEK_SECONDS, permit.close)
        with permit:
            try:
                yield
            finally:
                too_slow.cancel()

    async def _call(
        self,
        kind: type[Reply],
        method: str,
        route: str,
        session_id: UUID,
        seconds: float,
        fields: Fields = (),
    ) -> Reply:
        """Make one of Coinslot's own calls. A refusal is the backend's failure, not the app's."""
        status, body = await self._send(method, route, session_id, seconds, fields)
        try:
            return kind.model_validate(_accepted(route, status, body))
        except (JamRefused, JamConflict) as refusal:
            raise BackendFailed(f"{route}: {refusal.detail}") from None
        except ValidationError as error:
            raise BackendFailed(f"{route}: no usable {error.errors()[0]['loc'][0]}") from None

    async def _send(
        self, method: str, route: str, session_id: UUID, seconds: float, fields: Fields
    ) -> tuple[int, bytes]:
        fields = [("session_id", str(session_id)), *fields]
        url, form = _url_of(self._url, route), None
        if method == "GET":
            url = url.with_query([(name, text) for name, text in fields if isinstance(text, str)])
        else:
            form = _form_data(fields)
        span_name = f"ext.gpu.{route.strip('/').replace('/', '_')}"
        with _counted(), tracing.client_span(span_name, {"session.id": str(session_id)}):
            try:
                async with asyncio.timeout(seconds):
                    status, body = await self._follow_redirects(method, url, form)
            except TimeoutError:
                raise BackendTimedOut(f"{route}: no answer in time") from None
            except ValueError:
                raise BackendFailed(f"{route}: a redirect to no valid URL") from None
            if status != HTTPStatus.OK and status not in _REFUSALS:
                failure = BackendTimedOut if status in (408, 504) else BackendFailed
                raise failure(f"{route}: status {status}")
        return status, body

    async def _follow_redirects(
        self, method: str, url: URL, form: aiohttp.FormData | None
    ) -> tuple[int, bytes]:
        """Modal answers a slow call with 303 and a URL where its result will be."""
        for _ in range(MAX_REDIRECTS):
            reply = await self._http.request(method, url, data=form)
            if reply.status != HTTPStatus.SEE_OTHER or "Location" not in reply.headers:
                return reply.status, reply.body
            location = URL(reply.headers["Location"], encoded=True)
            method, url, form = "GET", url.join(location), None
            if _origin(url) != _origin(self._url):
                raise BackendFailed("a redirect to another origin, which must not see the key")
        raise BackendFailed(f"more than {MAX_REDIRECTS} redirects")


@contextmanager
def _counted() -> Iterator[None]:
    _CALLS.add(1)
    try:
        yield
    except Transient:
        _FAILURES.add(1)
        raise


@cache
def _url_of(base: URL, route: str) -> URL:
    return base / route.removeprefix("/")


def _origin(url: URL) -> tuple[object, ...]:
    return url.scheme, (url.raw_host or "").lower(), url.port


def _form_data(fields: Fields) -> aiohttp.FormData:
    form = aiohttp.FormData(quote_fields=False)
    for name, value in fields:
        if isinstance(value, Upload):
            stream = io.BytesIO(value.data)
            form.add_field(name, stream, filename=value.filename, content_type=value.media_type)
        else:
            form.add_field(name, value)
    return form


def _accepted(route: str, status: int, body: bytes) -> dict[str, Any]:
    """The reply's JSON, unless it is a failure or a refusal."""
    try:
        reply = json.loads(body)
    except ValueError:
        reply = None
    if not isinstance(reply, dict):
        raise BackendFailed(f"{route}: status {status}, and no JSON object")
    if status != HTTPStatus.OK or reply.get("ok") is False:
        raise _refusal(status, reply.get("error") or reply.get("detail"))
    return reply


def _refusal(status: int, reason: object) -> Error:
    match reason:
        case [{"loc": [*_, field], "msg": message}, *_]:  # FastAPI's own validation.
            reason = f"{field}: {message}"
        case str():
            pass
        case _:
            reason = "The GPU refused the request."
    detail = _FILE_PATH.sub("<path>", reason[:500])
    conflict = status == HTTPStatus.CONFLICT or detail.lower().startswith(_CONFLICTS)
    return JamConflict(detail) if conflict else JamRefused(detail)
