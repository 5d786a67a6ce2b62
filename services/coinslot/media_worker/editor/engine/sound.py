"""An export's sound: cut to the sample, censored, and encoded once from end to end."""

import asyncio
import contextlib
import math
from array import array
from collections.abc import AsyncIterator, Sequence

from coinslot.media_worker.editor.editing.timeline import (
    Edit,
    EditKind,
    Piece,
    Span,
    Timeline,
    spans_of,
    within,
)
from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.sandbox import Sandbox

RATE = 48_000
_PER_MS = RATE // 1000
# Two channels of 16 bits.
_BYTES = 4
_BLOCK = RATE // 2
# Long enough that a cut doesn't click, and too short to hear.
_FADE = 3 * _PER_MS
# One cycle of 1 kHz.
_BLEEP = array(
    "h", [round(6000 * math.sin(math.tau * (n // 2) / _PER_MS)) for n in range(2 * _PER_MS)]
).tobytes()


class _Samples:
    """A clip's sound, read forwards. Past its end, or where it has none, there is silence."""

    def __init__(self, stream: asyncio.StreamReader | None) -> None:
        self._stream = stream
        self._position = 0

    async def read(self, start: int, count: int) -> bytearray:
        while self._position < start:
            await self._next(min(start - self._position, _BLOCK))
        return bytearray(await self._next(count)).ljust(count * _BYTES, b"\0")

    async def _next(self, count: int) -> bytes:
        self._position += count
        try:
            return await self._stream.readexactly(count * _BYTES) if self._stream else b""
        except asyncio.IncompleteReadError as end:
            return end.partial


async def render(
    sandbox: Sandbox,
    sources: Sequence[Source],
    timeline: Timeline,
    edits: Sequence[Edit],
    music: Sequence[str],
    out: str,
) -> None:
    """`music` is the encoder's other inputs, and how it mixes them in."""
    # Bleeps come last, so one is heard where it overlaps a mute.
    censors = [
        (filler, [(start * _PER_MS, end * _PER_MS) for start, end in spans_of(edits, kind)])
        for kind, filler in ((EditKind.MUTE, bytes(len(_BLEEP))), (EditKind.BLEEP, _BLEEP))
    ]
    raw = ("-f", "s16le", "-ar", str(RATE), "-ch_layout", "stereo", "-i", "pipe:0")
    async with ffmpeg.started(sandbox, *raw, *music, *ffmpeg.AAC, out, fed=True) as encoder:
        with contextlib.closing(encoder.stdin):
            for clip, source in enumerate(sources):
                if not (pieces := timeline.pieces_of(clip)):
                    continue
                async with _decoded(sandbox, source) as samples:
                    for piece in pieces:
                        async for block in _blocks(samples, piece, timeline, censors):
                            if encoder.stdin.is_closing():
                                raise BrokenPipeError
                            encoder.stdin.write(block)
                            await encoder.stdin.drain()


@contextlib.asynccontextmanager
async def _decoded(sandbox: Sandbox, source: Source) -> AsyncIterator[_Samples]:
    if source.footage.sound_stream is None:
        yield _Samples(None)
        return
    async with ffmpeg.started(sandbox, *ffmpeg.pcm(source, RATE, 2), "pipe:1") as decoder:
        yield _Samples(decoder.stdout)
        while await decoder.stdout.read(_BLOCK * _BYTES):
            pass


async def _blocks(
    samples: _Samples, piece: Piece, timeline: Timeline, censors: list[tuple[bytes, list[Span]]]
) -> AsyncIterator[bytearray]:
    def sample_at(frame: int) -> int:
        return math.floor(frame * RATE / timeline.rate)

    # Measured in the export and not in the clip, so that the sound ends where the picture does.
    length = sample_at(piece.position + piece.frames) - sample_at(piece.position)
    first, done = sample_at(piece.first), 0
    while left := length - done:
        count = left if left < 2 * _BLOCK else _BLOCK
        block = await samples.read(first + done, count)
        moment = piece.clip_start_ms * _PER_MS + first + done
        for filler, spans in censors:
            for start, end in within(spans, moment, moment + count):
                cycles = filler * ((end - start) // _PER_MS + 2)
                phase, size = start % _PER_MS * _BYTES, (end - start) * _BYTES
                offset = (start - moment) * _BYTES
                block[offset : offset + size] = cycles[phase : phase + size]
        _fade(block, rising=done == 0, falling=count == left)
        yield block
        done += count


def _fade(block: bytearray, *, rising: bool, falling: bool) -> None:
    with memoryview(block).cast("h") as values:
        for index in range(2 * _FADE):
            gain = index // 2 / _FADE
            if rising:
                values[index] = int(values[index] * gain)
            if falling:
                values[-1 - index] = int(values[-1 - index] * gain)
