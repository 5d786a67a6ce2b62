"""The backend's HTTP surface."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from coinslot.chassis.clock import Clock
from coinslot.local.simulator import audio, forms
from coinslot.local.simulator.calls import RESULT_ROUTE, Calls
from coinslot.local.simulator.errors import Refusal
from coinslot.local.simulator.fleet import Fleet
from coinslot.local.simulator.jam import Jam

MAX_BODY_BYTES = 64 * 1024 * 1024

FormT = TypeVar("FormT", bound=forms.InSession)


class Simulator:
    """The GPU backend. Timestamps come from `clock`; waits are real, so a frozen clock is fine."""

    def __init__(
        self,
        api_key: str,
        clock: Clock,
        warmup_seconds: float = 2.0,
        scaledown_window_seconds: float = 600,
        redirect_after_seconds: float = 150,
    ) -> None:
        self._api_key = api_key
        self._fleet = Fleet(clock, warmup_seconds, scaledown_window_seconds)
        self._calls = Calls(redirect_after_seconds)

    @property
    def cold_starts(self) -> int:
        """How many GPUs have been started, first warm-ups included."""
        return self._fleet.cold_starts

    @property
    def containers(self) -> int:
        """How many GPUs the operator is paying for now."""
        return self._fleet.containers

    async def boot_second_container(self, session_id: str) -> None:
        """Do what a provider may do when a call has to wait for another of the same session."""
        await self._fleet.boot_second_container(session_id)

    def peek(self, session_id: str) -> dict[str, object]:
        return self._fleet.peek(session_id)

    def scale_down(self, session_id: str) -> None:
        """Take a session's container away early, as a provider may. A peek will not show it."""
        self._fleet.preempt(session_id)

    def app(self) -> web.Application:
        """A new application over this simulator's state. It has no middlewares of its own."""
        app = web.Application(client_max_size=MAX_BODY_BYTES)
        app.on_shutdown.append(self._calls.cancel_all)
        app.add_routes(
            [
                web.get("/health", self._health),
                web.get(RESULT_ROUTE, self._guarded(self._calls.collect)),
                web.post("/warmup", self._endpoint(forms.Warmup, self._warmup)),
                web.get("/status/peek", self._endpoint(forms.InSession, self._peek)),
                web.post("/status", self._endpoint(forms.Status, self._status)),
                web.post("/jam/start", self._endpoint(forms.Start, self._start)),
                web.get("/jam/next", self._endpoint(forms.Next, self._next), allow_head=False),
                web.post("/jam/consume", self._endpoint(forms.Consume, self._consume)),
                web.post("/jam/update", self._endpoint(forms.Update, self._update)),
                web.post("/jam/reseed", self._endpoint(forms.Reseed, self._reseed)),
                web.post("/jam/reseed_splice", self._endpoint(forms.Splice, self._splice)),
                web.post("/jam/stop", self._endpoint(forms.InSession, self._stop)),
                web.post("/session/close", self._endpoint(forms.InSession, self._close)),
            ]
        )
        return app

    async def _health(self, _: web.Request) -> web.Response:
        return _ok()

    async def _warmup(self, form: forms.Warmup) -> web.Response:
        await self._fleet.use(form.session_id)
        return _ok(
            session_id=form.session_id,
            warmed=True,
            container_warmup_seconds=self._fleet.warmup_seconds,
            # The real backend leaks paths like these, and Coinslot must not pass them on.
            jax_cache_dir="/cache/jax",
            model_cache_dir="/cache/models",
        )

    async def _peek(self, form: forms.InSession) -> web.Response:
        return _ok(**self.peek(form.session_id))

    async def _status(self, form: forms.Status) -> web.Response:
        if form.keepalive:
            await self._fleet.use(form.session_id)
        return await self._peek(form)

    async def _start(self, form: forms.Start) -> web.Response:
        session = await self._fleet.use(form.session_id)
        loop = await asyncio.to_thread(audio.decode, form.loop_audio, form.target_sample_rate)
        grid = audio.Grid(form.bpm, form.bars_per_chunk, form.beats_per_bar, loop.sample_rate)
        session.start_jam(Jam(loop, grid, knobs=form))
        return _ok(session_id=form.session_id, status="started")

    async def _next(self, form: forms.Next) -> web.Response:
        jam = await self._jam(form)
        try:
            async with asyncio.timeout(min(form.timeout_seconds, forms.MAX_POLL_SECONDS)):
                index, chunk = await jam.next_chunk()
        except TimeoutError:
            return _ok(chunk=None)
        # Base64 needs no escaping, so the megabytes skip the JSON encoder.
        head = b'{"ok": true, "chunk": {"index": %d, "metadata": %b, "audio_base64": "'
        head %= (index, json.dumps(chunk.metadata).encode())
        body = b"".join((head, chunk.audio_base64, b'"}}'))
        return web.Response(body=body, content_type="application/json")

    async def _consume(self, form: forms.Consume) -> web.Response:
        await self._jam(form)
        return _ok(consumed=form.chunk_index)

    async def _update(self, form: forms.Update) -> web.Response:
        jam = await self._jam(form)
        jam.update(knobs=form, bpm=form.bpm)
        return _ok(session_id=form.session_id)

    async def _reseed(self, form: forms.Reseed) -> web.Response:
        jam = await self._jam(form)
        jam.reseed(await _uploaded_or_current(form.loop_audio, jam))
        return _ok(session_id=form.session_id)

    async def _splice(self, form: forms.Splice) -> web.Response:
        jam = await self._jam(form)
        loop = await _uploaded_or_current(form.combined_audio, jam)
        jam.reseed(loop.last(form.anchor_bars * jam.grid.seconds_per_bar))
        return _ok(session_id=form.session_id, anchor_bars=form.anchor_bars)

    async def _stop(self, form: forms.InSession) -> web.Response:
        session = await self._fleet.use(form.session_id)
        session.stop_jam()
        return _ok(session_id=form.session_id, status="stopped")

    async def _close(self, form: forms.InSession) -> web.Response:
        session = await self._fleet.close(form.session_id)
        return _ok(
            session_id=form.session_id,
            billing_state=session.billing_state,
            closed_ts=session.closed_ts,
            closed_last_activity_ts=session.closed_last_activity_ts,
        )

    async def _jam(self, form: forms.InSession) -> Jam:
        session = await self._fleet.use(form.session_id)
        return session.current_jam()

    def _endpoint(
        self, form_type: type[FormT], serve: Callable[[FormT], Awaitable[web.Response]]
    ) -> Handler:
        """Check the key and the form before any container is touched, then make the call."""

        async def answer(form: FormT) -> web.Response:
            try:
                if serve == self._peek or not getattr(form, "keepalive", True):
                    return await serve(form)
                async with self._fleet.one_call_at_a_time(form.session_id):
                    return await serve(form)
            except Refusal as refusal:
                return web.json_response({"ok": False, "error": str(refusal)})

        async def handle(request: web.Request) -> web.Response:
            try:
                form = form_type.model_validate(await forms.read_fields(request))
            except ValidationError as error:
                faults = error.errors(include_url=False, include_input=False, include_context=False)
                return web.json_response({"detail": faults}, status=422)
            except (ValueError, LookupError, HttpProcessingError):
                return web.json_response({"detail": "The body could not be parsed"}, status=400)
            return await self._calls.run(request, answer(form))

        return self._guarded(handle)

    def _guarded(self, handler: Handler) -> Handler:
        async def handle(request: web.Request) -> web.StreamResponse:
            if request.headers.get("X-API-Key") != self._api_key:
                return web.json_response({"detail": "Invalid API key"}, status=401)
            return await handler(request)

        return handle


async def _uploaded_or_current(upload: bytes | None, jam: Jam) -> audio.Loop:
    if upload is None:
        return jam.loop
    return await asyncio.to_thread(audio.decode, upload, jam.grid.sample_rate)


def _ok(**fields: object) -> web.Response:
    return web.json_response({"ok": True, **fields})
