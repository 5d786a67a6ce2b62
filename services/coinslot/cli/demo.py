"""`coinslot demo`: one metered jam, through the same routes that an app calls."""

import asyncio
import base64
import contextlib
import io
import json
import time
from collections.abc import AsyncIterator
from datetime import datetime
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import urlsplit
from uuid import uuid4

import aiohttp
from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from coinslot.chassis.errors import SetupError
from coinslot.cli.demo_audio import Recording, default_loop, read_loop

MIN_BPM, MAX_BPM = 20, 400
JAM_SECONDS = 5.0  # The simulator answers at once; unpaced, the meter would hardly move.
METER_INTERVAL_SECONDS = 0.25
QUEUE_INTERVAL_SECONDS = 1.0
QUEUE_PATIENCE_SECONDS = 600
CHUNK_PATIENCE_SECONDS = 120
REQUEST_TIMEOUT = aiohttp.ClientTimeout(total=340, connect=10)  # A real warm-up takes minutes.
CLOSE_TIMEOUT_SECONDS = 10


async def play(url: str, *, loop: Path | None, out: Path, chunks: int, bpm: float) -> None:
    """Jam as a new test user, record it to `out`, and show what it cost."""
    _check_arguments(url, loop, out, chunks, bpm)
    audio = read_loop(loop) if loop else default_loop(bpm)
    recording = Recording(out)
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

    async with aiohttp.ClientSession(timeout=REQUEST_TIMEOUT) as http:
        app = App(http, url.rstrip("/"))
        user = await app.sign_in()
        console.print(f"Signed in as {user}, with {await app.balance()} of GPU time.")

        async with _session(app, console) as session_id:
            await app.start_jam(session_id, audio, loop.name if loop else "loop.wav", bpm)
            console.print(f"Jamming on {loop or 'the built-in loop'} at {bpm:g} bpm.")
            with contextlib.closing(recording):
                await _record(app, session_id, recording, chunks, console)
            await app.post("/jam/stop", session_id=session_id)

        console.print(f"The balance is now {await app.balance()}.")
        history = await app.get("/api/v1/credits/history")
        console.print(_journal(history["entries"]), soft_wrap=False)
        console.print(f"Wrote {recording.seconds:.1f} s of audio to {out}.", style="bold")


class Reply(dict[str, Any]):
    """A JSON object from the server."""

    def __missing__(self, field: str) -> NoReturn:
        raise SetupError(f"The server's reply has no `{field}`. Is that a Coinslot URL?")


class Refused(SetupError):
    """An error reply, as one line."""

    def __init__(self, route: str, status: int, reply: Reply) -> None:
        self.status = status
        line = f"{route} answered {status}"
        if "code" in reply:
            line += f" {reply['code']}: {reply['detail']} (support id {reply['support_id']})"
        super().__init__(line)


class App:
    """What a phone does on the wire. Every way it can fail is a `SetupError`."""

    def __init__(self, http: aiohttp.ClientSession, url: str) -> None:
        self._http = http
        self._url = url

    async def sign_in(self) -> str:
        user = f"demo-{uuid4().hex[:8]}"
        try:
            login = await self._call("POST", "/auth/mock-login", json={"test_user_id": user})
        except Refused as refusal:
            if refusal.status not in (401, 404):
                raise
            raise SetupError(
                f"{self._url} has no test login: the demo needs Coinslot in development mode."
            ) from refusal
        self._http.headers["Authorization"] = f"Bearer {login['token']}"
        return user

    async def balance(self) -> str:
        balance = await self.get("/credits/balance")
        return f"{balance['formatted']} ({balance['balance_seconds']:.3f} s)"

    async def start_jam(self, session_id: str, audio: bytes, filename: str, bpm: float) -> None:
        form = aiohttp.FormData({"session_id": session_id, "bpm": str(bpm)})
        form.add_field("loop_audio", io.BytesIO(audio), filename=filename)
        await self._call("POST", "/jam/start", data=form)

    async def next_chunk(self, session_id: str) -> Reply:
        deadline = time.monotonic() + CHUNK_PATIENCE_SECONDS
        while time.monotonic() < deadline:
            reply = await self.get("/jam/next", session_id=session_id, timeout_seconds="8")
            chunk: Reply | None = reply["chunk"]
            if chunk is not None:
                return chunk
            await asyncio.sleep(METER_INTERVAL_SECONDS)
        raise SetupError(f"The GPU made no audio for {CHUNK_PATIENCE_SECONDS} seconds.")

    async def get(self, path: str, **query: str) -> Reply:
        return await self._call("GET", path, params=query)

    async def post(self, path: str, **fields: str) -> Reply:
        return await self._call("POST", path, data=fields or None)

    async def _call(self, method: str, path: str, **options: Any) -> Reply:
        try:
            async with self._http.request(method, self._url + path, **options) as response:
                body = await response.read()
        except TimeoutError as error:
            raise SetupError(f"{self._url} did not answer {method} {path} in time.") from error
        except aiohttp.ClientSSLError as error:
            raise SetupError(f"Cannot reach {self._url} over TLS: {error.os_error}") from error
        except aiohttp.ClientConnectorError as error:
            raise SetupError(f"Cannot reach {self._url}. Is `coinslot up` running?") from error
        except (aiohttp.ClientError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise SetupError(f"{method} {self._url}{path} failed: {reason}") from error
        reply = _parse(body)
        if not response.ok:
            raise Refused(f"{method} {path}", response.status, reply)
        return reply


@contextlib.asynccontextmanager
async def _session(app: App, console: Console) -> AsyncIterator[str]:
    """A warm GPU, closed however the block ends: an open session costs money."""
    console.print("Warming up a GPU, which is free...")
    warmup = await app.post("/jam/warmup")
    session_id = warmup["session_id"]
    try:
        if warmup["billing_state"] != "active":
            await _wait_in_queue(app, session_id, console)
        console.print(f"Session {session_id} is warm, and the meter is running.")
        yield session_id
    except BaseException:
        # The first failure is the one to report. If this fails too, the server closes it as idle.
        with contextlib.suppress(SetupError, TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT_SECONDS):
                await _close(app, session_id, console)
        raise
    await _close(app, session_id, console)


async def _wait_in_queue(app: App, session_id: str, console: Console) -> None:
    deadline = time.monotonic() + QUEUE_PATIENCE_SECONDS
    position = 0
    while time.monotonic() < deadline:
        status = await app.get("/jam/status", session_id=session_id)
        if status["billing_state"] == "active":
            return
        if status["billing_state"] == "closed":
            raise SetupError(f"The session closed before it was warm: {status['close_reason']}.")
        if status["billing_state"] == "queued" and status["queue_position"] != position:
            position = status["queue_position"]
            console.print(f"Every GPU is taken. You are number {position} in the queue.")
        await asyncio.sleep(QUEUE_INTERVAL_SECONDS)
    raise SetupError(f"No GPU came free in {QUEUE_PATIENCE_SECONDS} seconds.")


async def _record(
    app: App, session_id: str, recording: Recording, chunks: int, console: Console
) -> None:
    """Fetch chunks at an even pace. A terminal gets a live meter, anything else a line a chunk."""
    started = time.monotonic()
    with Live(console=console, auto_refresh=False, transient=True) as live:
        for number in range(1, chunks + 1):
            chunk = await app.next_chunk(session_id)
            recording.append(base64.b64decode(chunk["audio_base64"]))
            await app.post("/jam/consume", session_id=session_id, chunk_index=str(chunk["index"]))

            due = started + JAM_SECONDS * number / chunks
            while True:
                meter = _meter(await app.get("/jam/status", session_id=session_id), number, chunks)
                live.update(meter, refresh=True)
                if (wait := due - time.monotonic()) <= 0:
                    break
                await asyncio.sleep(min(wait, METER_INTERVAL_SECONDS))
            console.print(meter)


async def _close(app: App, session_id: str, console: Console) -> None:
    closed = await app.post("/jam/close", session_id=session_id)
    console.print(f"Closed. Total charged: {closed['total_charged']:.3f} s.", style="bold")


def _meter(status: Reply, number: int, chunks: int) -> Text:
    return Text.assemble(
        f"  chunk {number}/{chunks}",
        (f"  {status['billable_elapsed_seconds']:6.2f} s used", "yellow"),
        (f"  {status['credits_remaining']:7.2f} s left", "green"),
        (f"  {status['warning']}".rstrip(), "bold red"),
    )


def _journal(entries: list[Reply]) -> Table:
    amount = Column("Amount", justify="right")
    table = Table("Time (UTC)", "Entry", amount, "Unit", "Reason", box=box.SIMPLE)
    for entry in reversed(entries):
        written = datetime.fromisoformat(entry["created_at"])
        table.add_row(
            f"{written:%H:%M:%S}",
            entry["kind"],
            f"{entry['amount']:+.3f}",
            entry["unit"],
            entry["reason"],
        )
    return table


def _check_arguments(url: str, loop: Path | None, out: Path, chunks: int, bpm: float) -> None:
    if not _is_http_url(url):
        raise SetupError(f"{url!r} is not a URL like http://127.0.0.1:8000.")
    if chunks < 1:
        raise SetupError("The demo needs at least one chunk.")
    if not MIN_BPM <= bpm <= MAX_BPM:
        raise SetupError(f"The tempo must be from {MIN_BPM} to {MAX_BPM} bpm.")
    with contextlib.suppress(OSError):  # A file that isn't there can't be overwritten.
        if loop and loop.samefile(out):
            raise SetupError(f"The recording would overwrite the loop {loop}.")


def _is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _parse(body: bytes) -> Reply:
    """Anything but a JSON object, such as a proxy's error page, is a reply with no fields."""
    with contextlib.suppress(ValueError):
        if isinstance(reply := json.loads(body, object_hook=Reply), Reply):
            return reply
    return Reply()
