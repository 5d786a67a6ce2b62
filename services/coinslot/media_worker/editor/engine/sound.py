"""An export's sound: cut to the sample, censored, and encoded once from end to end."""

import asyncio
import contextlib
import math
from array import array
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from coinslot.media_worker.editor.editing.timeline import (
    Edit,
    EditKind,
    Piece,
    Span,
    Timeline,
    merged,
    spans_of,
    within,
)
from coinslot.media_worker.editor.engine import levelling
from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.sandbox import Progress, Sandbox

RATE = 48_000
_PER_MS = RATE // 1000
# Two channels of 16 bits.
_BYTES = 4
_BLOCK = RATE // 2
# Long enough that a cut doesn't click, and too short to hear.
_FADE = 3 * _PER_MS
_BLEEP_PEAK = 6000
_UNLEVELLED = "unlevelled.flac"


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


class Censor:
    """Mutes and bleeps. The clip's sound fades outside each span, so none is heard inside."""

    def __init__(self, edits: Sequence[Edit], bleep_peak: float = _BLEEP_PEAK) -> None:
        def in_samples(kind: EditKind) -> list[Span]:
            return [(start * _PER_MS, end * _PER_MS) for start, end in spans_of(edits, kind)]

        self._bleeps = in_samples(EditKind.BLEEP)
        self._silenced = merged([*in_samples(EditKind.MUTE), *self._bleeps])
        # One cycle of 1 kHz.
        wave = (math.sin(math.tau * (n // 2) / _PER_MS) for n in range(2 * _PER_MS))
        self._cycle = array("h", [round(bleep_peak * value) for value in wave]).tobytes()

    def apply(self, block: bytearray, first: int) -> None:
        """`first` is the block's first sample, on the project's timeline."""
        end = first + len(block) // _BYTES
        # A span just outside the block may have its fade inside.
        for start, stop in within(self._silenced, first - _FADE, end + _FADE):
            _fill(block, first, (start, stop), bytes(len(self._cycle)))
            _fade(block, start - first - _FADE, rising=False)
            _fade(block, stop - first, rising=True)
        for start, stop in within(self._bleeps, first - _FADE, end + _FADE):
            _fill(block, first, (start, stop), self._cycle)
            _fade(block, start - first, rising=True)
            _fade(block, stop - first - _FADE, rising=False)


@dataclass(frozen=True)
class Sound:
    sandbox: Sandbox
    sources: Sequence[Source]
    timeline: Timeline
    edits: Sequence[Edit]
    # The encoder's other inputs, and how it mixes them in.
    music: Sequence[str]
    loudness_lufs: float | None

    async def render(self, output: Sequence[str], progress: Progress) -> None:
        """`output` is FFmpeg's last arguments, which name the file."""
        if self.loudness_lufs is None:
            await self._feed(_BLEEP_PEAK, [*self.music, *ffmpeg.AAC, *output], progress)
            return
        lossless = [*self.music, "-compression_level", "0", _UNLEVELLED]
        await self._feed(await self._bleep_as_loud_as_speech(), lossless, progress)
        filters = await levelling.filters_for(self.sandbox, _UNLEVELLED, self.loudness_lufs)
        levelled = "-af", ",".join(filters or ["anull"])
        await ffmpeg.run(self.sandbox, ["-i", _UNLEVELLED, *levelled, *ffmpeg.AAC, *output])

    async def _bleep_as_loud_as_speech(self) -> float:
        """The usual bleep would be all that is measured of a quiet recording."""
        if not spans_of(self.edits, EditKind.BLEEP):
            return _BLEEP_PEAK
        await self._feed(0, levelling.metering(), lambda _: None)
        lufs = levelling.reading(self.sandbox)
        # In stereo at 1 kHz, a tone's loudness in LUFS is its peak in decibels.
        return _BLEEP_PEAK if lufs is None else 32767 * 10 ** (min(lufs, 0) / 20)

    async def _feed(self, bleep_peak: float, output: Sequence[str], progress: Progress) -> None:
        """Give the cut and censored sound to an FFmpeg that has these further arguments."""
        timeline, censor, fed = self.timeline, Censor(self.edits, bleep_peak), 0
        raw = ("-f", "s16le", "-ar", str(RATE), "-ch_layout", "stereo", "-i", "pipe:0")
        async with ffmpeg.started(self.sandbox, *raw, *output, fed=True) as encoder:
            with contextlib.closing(encoder.stdin):
                for clip, source in enumerate(self.sources):
                    if not (pieces := timeline.pieces_of(clip)):
                        continue
                    async with _decoded(self.sandbox, source) as samples:
                        for piece in pieces:
                            async for block in _blocks(samples, piece, timeline, censor):
                                if encoder.stdin.is_closing():
                                    raise BrokenPipeError
                                encoder.stdin.write(block)
                                await encoder.stdin.drain()
                                fed += len(block) // _BYTES
                                progress(min(fed / _PER_MS / timeline.duration_ms, 1))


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
    samples: _Samples, piece: Piece, timeline: Timeline, censor: Censor
) -> AsyncIterator[bytearray]:
    def sample_at(frame: int) -> int:
        return math.floor(frame * RATE / timeline.rate)

    # Measured in the export and not in the clip, so that the sound ends where the picture does.
    length = sample_at(piece.position + piece.frames) - sample_at(piece.position)
    first, done = sample_at(piece.first), 0
    while left := length - done:
        count = left if left < 2 * _BLOCK else _BLOCK
        block = await samples.read(first + done, count)
        censor.apply(block, piece.clip_start_ms * _PER_MS + first + done)
        if done == 0:
            _fade(block, 0, rising=True)
        if count == left:
            _fade(block, count - _FADE, rising=False)
        yield block
        done += count


def _fill(block: bytearray, first: int, span: Span, cycle: bytes) -> None:
    """Repeat a millisecond of sound over the part of a span that is in the block."""
    start, end = max(span[0], first), min(span[1], first + len(block) // _BYTES)
    if start < end:
        cycles = cycle * ((end - start) // _PER_MS + 2)
        phase, size = start % _PER_MS * _BYTES, (end - start) * _BYTES
        offset = (start - first) * _BYTES
        block[offset : offset + size] = cycles[phase : phase + size]


def _fade(block: bytearray, start: int, *, rising: bool) -> None:
    """Fade from the block's sample `start`. The fade may begin or end outside the block."""
    with memoryview(block).cast("h") as values:
        for index in range(max(2 * start, 0), min(2 * (start + _FADE), len(values))):
            step = index // 2 - start
            values[index] = int(values[index] * (step if rising else _FADE - 1 - step) / _FADE)
