"""What an app shows while the user edits: a thumbnail, a waveform and a small copy to play."""

import asyncio
import json
from pathlib import Path

from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import Picture, Source, frame_rate
from coinslot.media_worker.processing.framing import Framing
from coinslot.media_worker.processing.sandbox import Progress, Sandbox

THUMBNAIL_SIDE = 240
PROXY_SHORT_SIDE = 480
PEAKS_PER_SECOND = 20
_WAVEFORM_RATE = 8000


async def thumbnail(sandbox: Sandbox, source: Source) -> Path | None:
    """The middle of the picture, a moment in, since many clips open on black."""
    if not (picture := source.footage.picture):
        return None
    filters = [
        *ffmpeg.restored(picture),
        "tpad=stop=-1:stop_mode=clone",
        f"trim=start={min(source.footage.duration_ms // 2, 1000)}ms",
        *ffmpeg.as_shown(picture),
        "crop={}:{}:{}:{}".format(*Framing("1:1").region(picture.size)),
        *ffmpeg.resized(picture, THUMBNAIL_SIDE, THUMBNAIL_SIDE),
        "scale=out_color_matrix=bt601:out_range=pc",
    ]
    await ffmpeg.run(
        sandbox,
        [
            *(*ffmpeg.untrusted(source.path, picture), "-map", f"0:{picture.stream}"),
            *("-vf", ",".join(filters), "-frames:v", "1", "-q:v", "3", "thumbnail.jpg"),
        ],
    )
    return sandbox.folder / "thumbnail.jpg"


async def waveform(sandbox: Sandbox, source: Source) -> Path:
    """The loudest sample of each twentieth of a second, from 0 to 100."""
    peaks = []
    if source.footage.sound_stream is not None:
        decode = ffmpeg.pcm(source, _WAVEFORM_RATE, 1)
        async with ffmpeg.started(sandbox, *decode, "pipe:1") as decoder:
            while block := await _block(decoder.stdout, 2 * _WAVEFORM_RATE // PEAKS_PER_SECOND):
                samples = memoryview(block).cast("h")
                peaks.append(round(max(max(samples), -min(samples)) / 327.68))
    count = -(-source.footage.duration_ms * PEAKS_PER_SECOND // 1000)
    document = {"peaks_per_second": PEAKS_PER_SECOND, "peaks": (peaks + [0] * count)[:count]}
    path = sandbox.folder / "waveform.json"
    path.write_text(json.dumps(document, separators=(",", ":")))
    return path


async def _block(stream: asyncio.StreamReader, size_bytes: int) -> bytes:
    try:
        return await stream.readexactly(size_bytes)
    except asyncio.IncompleteReadError as end:
        return end.partial[: len(end.partial) // 2 * 2]


async def proxy(sandbox: Sandbox, source: Source, progress: Progress) -> Path:
    """H.264 and AAC, with a key frame each second so that it scrubs well."""
    footage = source.footage
    arguments = ffmpeg.untrusted(source.path, footage.picture)
    if source.mix:
        arguments += ffmpeg.untrusted(source.mix)
    if footage.picture:
        rate = frame_rate([footage])
        filters = ffmpeg.restored(footage.picture)
        filters += [f"fps={rate if rate <= 30 else rate / 2}:start_time=0"]
        filters += _shrunk(footage.picture)
        arguments += ["-map", f"0:{footage.picture.stream}", "-vf", ",".join(filters)]
        arguments += [*ffmpeg.h264("veryfast", 28), "-g", "30"]
    if footage.sound_stream is not None:
        arguments += ["-map", "1:0" if source.mix else f"0:{source.sound[1]}"]
        arguments += ["-ac", "2", "-ar", "48000"]
        # The default coder can take five times as long, and the user is waiting to edit.
        arguments += ["-c:a", "aac", "-aac_coder", "fast", "-b:a", "96k"]
    arguments += ["-t", f"{footage.duration_ms}ms", *ffmpeg.FAST_START, "proxy.mp4"]
    await ffmpeg.run(sandbox, arguments, progress, footage.duration_ms)
    return sandbox.folder / "proxy.mp4"


def _shrunk(picture: Picture) -> list[str]:
    framing = Framing(resolution=PROXY_SHORT_SIDE if min(picture.size) > PROXY_SHORT_SIDE else 0)
    return [*ffmpeg.as_shown(picture), *ffmpeg.resized(picture, *framing.canvas(picture.size))]
