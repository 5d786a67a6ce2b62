"""`coinslot demo`: one metered jam, through the same routes that an app calls."""

import asyncio
import base64
import contextlib
import io
import time
from collections.abc import AsyncIterator
from pathlib import Path

import aiohttp
from rich.console import Console
from rich.live import Live
from rich.text import Text

from coinslot.chassis.errors import SetupError
from coinslot.cli.demo_audio import Recording, default_loop, read_loop
from coinslot.cli.demo_client import App, Reply, connected, journal

MIN_BPM, MAX_BPM = 20, 400
JAM_SECONDS = 5.0  # The simulator answers at once; unpaced, the meter would hardly move.
METER_INTERVAL_SECONDS = 0.25
QUEUE_INTERVAL_SECONDS = 1.0
QUEUE_PATIENCE_SECONDS = 600
CHUNK_PATIENCE_SECONDS = 120
CLOSE_TIMEOUT_SECONDS = 10


async def play(url: str, *, loop: Path | None, out: Path, chunks: int, bpm: float) -> None:
    """Jam as a new test user, record it to `out`, and show what it cost."""
    _check_arguments(loop, out, chunks, bpm)
    audio = read_loop(loop) if loop else default_loop(bpm)
    recording = Recording(out)
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

    async with connected(url) as app:
        user = await app.sign_in()
        console.print(f"Signed in as {user}, with {await _balance(app)} of GPU time.")

        async with _session(app, console) as session_id:
            await _start_jam(app, session_id, audio, loop.name if loop else "loop.wav", bpm)
            console.print(f"Jamming on {loop or 'the built-in loop'} at {bpm:g} bpm.")
            with contextlib.closing(recording):
                await _record(app, session_id, recording, chunks, console)
            await app.post("/jam/stop", session_id=session_id)

        console.print(f"The balance is now {await _balance(app)}.")
        history = await app.get("/api/v1/credits/history")
        console.print(journal(history["entries"]), soft_wrap=False)
        console.print(f"Wrote {recording.seconds:.1f} s of audio to {out}.", style="bold")


async def _balance(app: App) -> str:
    balance = await app.get("/credits/balance")
    return f"{balance['formatted']} ({balance['balance_seconds']:.3f} s)"


async def _start_jam(app: App, session_id: str, audio: bytes, filename: str, bpm: float) -> None:
    form = aiohttp.FormData({"session_id": session_id, "bpm": str(bpm)})
    form.add_field("loop_audio", io.BytesIO(audio), filename=filename)
    await app.call("POST", "/jam/start", data=form)


async def _next_chunk(app: App, session_id: str) -> Reply:
    deadline = time.monotonic() + CHUNK_PATIENCE_SECONDS
    while time.monotonic() < deadline:
        reply = await app.get("/jam/next", session_id=session_id, timeout_seconds="8")
        chunk: Reply | None = reply["chunk"]
        if chunk is not None:
            return chunk
        await asyncio.sleep(METER_INTERVAL_SECONDS)
    raise SetupError(f"The GPU made no audio for {CHUNK_PATIENCE_SECONDS} seconds.")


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
            chunk = await _next_chunk(app, session_id)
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


def _check_arguments(loop: Path | None, out: Path, chunks: int, bpm: float) -> None:
    if chunks < 1:
        raise SetupError("The demo needs at least one chunk.")
    if not MIN_BPM <= bpm <= MAX_BPM:
        raise SetupError(f"The tempo must be from {MIN_BPM} to {MAX_BPM} bpm.")
    with contextlib.suppress(OSError):  # A file that isn't there can't be overwritten.
        if loop and loop.samefile(out):
            raise SetupError(f"The recording would overwrite the loop {loop}.")
