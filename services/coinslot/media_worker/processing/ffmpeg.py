"""FFmpeg's command line. No user's text is ever part of one: files have names of our own."""

import contextlib
import functools
import os
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from coinslot.media_worker import limits
from coinslot.media_worker.errors import ChildFailed
from coinslot.media_worker.processing.footage import GUARDS, Picture, Source
from coinslot.media_worker.processing.sandbox import Pipes, Progress, Sandbox

# FFmpeg would take a thread, and its frames, for each core of a large host.
THREADS = ("-threads", str(min(2 * (os.cpu_count() or 1), 8)))
AAC = ("-c:a", "aac", "-b:a", "160k")
# Without the tags of the upload, which say where it was filmed.
BARE = ("-map_metadata", "-1", "-map_chapters", "-1")
FAST_START = (*BARE, "-movflags", "+faststart")
BT709 = "setparams=colorspace=bt709:color_primaries=bt709:color_trc=bt709:range=tv"
# HDR's levels: that of white paper, and that above which highlights are clipped.
_WHITE_NITS, _PEAK_NITS = 203, 1000
# The share of white's light up to which tone mapping changes nothing.
_KNEE = 0.2
# Left to itself, libplacebo would refuse a driver that needs no GPU.
_VULKAN = ("-init_hw_device", "vulkan")
_DOLBY_VISION_TO_PQ = (
    "libplacebo=apply_dolbyvision=1:peak_detect=0:tonemapping=clip:gamut_mode=clip:dithering=none"
    ":colorspace=bt2020nc:color_primaries=bt2020:color_trc=smpte2084:range=tv:format=yuv420p16le"
)


@functools.cache
def executable() -> str:
    import imageio_ffmpeg

    return str(imageio_ffmpeg.get_ffmpeg_exe())


def h264(preset: str, crf: int) -> tuple[str, ...]:
    return "-c:v", "libx264", "-preset", preset, "-crf", str(crf), "-pix_fmt", "yuv420p", *THREADS


# With `stitchable`, the parts of an export have the same headers, and can be joined as they are.
ENCODER = (*h264("veryfast", 21), "-x264-params", "stitchable=1")


def untrusted(path: Path, picture: Picture | None = None, *, keep_alpha: bool = False) -> list[str]:
    """The arguments that read an upload. Give its `picture` if that will be `resized`."""
    guards = [text for name, value in GUARDS.items() for text in (f"-{name}", value)]
    if picture and picture.dolby_vision == "convert":
        guards += _VULKAN
    if picture and picture.decoder and keep_alpha:
        guards += ["-c:v", picture.decoder]
    return [
        *(*guards, "-max_pixels", str(limits.MAX_PIXELS), *THREADS),
        # A recording that changes size part-way would restart the filters, and their counts.
        *("-reinit_filter:v", "0", "-i", f"file:{path}"),
    ]


def seek(picture: Picture, ms: float) -> tuple[list[str], float]:
    """The arguments that start reading at a key frame before a moment, and the time sought.

    The frames before the moment are kept, because one of them may still be showing.
    """
    sought_ms = ms - picture.delay_ms
    if sought_ms <= 0 or not picture.seekable:
        return [], 0
    return ["-noaccurate_seek", "-ss", f"{sought_ms / 1000:.6f}"], sought_ms


def restored(picture: Picture, skipped_ms: float = 0) -> list[str]:
    """The first filters: they give whole frames of one size, in step with the sound.

    An ordinary picture needs none. `skipped_ms` of the input come before time 0.
    """
    filters = []
    if picture.resizes:
        # Even sides, because `pad` can't split the colour samples that pixels share.
        size = ":".join(str(side + side % 2) for side in picture.size)
        fit = "force_original_aspect_ratio=decrease:force_divisible_by=2:reset_sar=1"
        filters += [f"scale={size}:{fit}:interl=-1", f"pad={size}:-1:-1:eval=frame"]
    if picture.interlaced:
        filters.append("bwdif=mode=send_field:deint=interlaced")
    if abs(shift_ms := picture.delay_ms - skipped_ms) >= 1:
        filters.append(f"setpts=PTS+({shift_ms / 1000:.6f})/TB")
    return filters


def frames_from(
    path: Path, picture: Picture, ms: float, rate: Fraction
) -> tuple[list[str], list[str]]:
    """The input and the filters that play an asset from a moment on, with its transparency."""
    seeking, sought_ms = seek(picture, ms)
    filters = [*restored(picture, ms - sought_ms), f"fps={rate}:start_time=0"]
    return [*seeking, *untrusted(path, picture, keep_alpha=True)], filters


def as_shown(picture: Picture) -> list[str]:
    """Filters that give each frame the picture's size, and a known colour matrix."""
    filters = [f"scale={picture.width}:{picture.height}"]
    if not picture.names_its_matrix and max(picture.size) >= 1280:
        # As players assume. FFmpeg would take it for standard definition.
        filters.insert(0, "setparams=colorspace=bt709")
    return filters


def resized(picture: Picture, width: int, height: int, *, keep_alpha: bool = False) -> list[str]:
    """Filters that end in 8-bit BT.709. HDR is tone-mapped after shrinking, where it is cheap."""
    converting = [_DOLBY_VISION_TO_PQ] if picture.dolby_vision == "convert" else []
    if not (transfer := "smpte2084" if converting else picture.hdr):
        scale = f"scale={width}:{height}:out_color_matrix=bt709:out_range=tv"
        pixels = "yuva420p" if keep_alpha and picture.alpha else "yuv420p"
        return [scale, f"format={pixels}", BT709, "setsar=1"]
    return [
        f"scale={width}:{height}",
        *converting,
        # Full scale is the brightest highlight, until the curve brings white back up.
        f"zscale=tin={transfer}:pin=bt2020:min=bt2020nc:t=bt709:p=bt709:npl={_PEAK_NITS}",
        "format=gbrp16le",
        _tone_curve(),
        "zscale=m=bt709:r=tv",
        "format=yuv420p",
        BT709,
        "setsar=1",
    ]


def _tone_curve() -> str:
    """Compresses highlights in red, green and blue separately, so that they fade to white.

    FFmpeg's `tonemap` keeps the ratios of the three, which turns a sky's faint tint into a colour.
    """
    peak = _PEAK_NITS / _WHITE_NITS
    light = f"{peak:.4f}*pow(val/maxval,2.4)"
    over = f"max({light}-{_KNEE},0)"
    # The curve leaves the knee with a slope of 1, and reaches 1 at the peak.
    bend = 1 / (1 - _KNEE) - 1 / (peak - _KNEE)
    curve = f"maxval*pow(min({light},{_KNEE})+{over}/(1+{bend:.4f}*{over}),1/2.4)"
    return "lutrgb=" + ":".join(f"{channel}='{curve}'" for channel in "rgb")


def started(
    sandbox: Sandbox, *arguments: str, fed: bool = False
) -> contextlib.AbstractAsyncContextManager[Pipes]:
    command = [executable(), "-nostdin", "-y", "-loglevel", "error", "-nostats", *arguments]
    return sandbox.run("ffmpeg", command, fed=fed)


async def run(
    sandbox: Sandbox, arguments: Sequence[str], progress: Progress | None = None, ms: int = 1
) -> None:
    """`progress` is called with the share of `ms` that has been written."""
    async with started(sandbox, "-progress", "pipe:1", *arguments) as child:
        async for line in child.stdout:
            name, _, value = line.strip().partition(b"=")
            if progress and name == b"out_time_us" and value.isdigit():
                progress(min(int(value) / 1000 / ms, 1))


async def has_vulkan(sandbox: Sandbox) -> bool:
    """Whether libplacebo can run, which alone reads Dolby Vision's metadata."""
    trial = ("-f", "lavfi", "-i", "color=d=0.04", "-vf", "libplacebo", "-f", "null", "-")
    try:
        await run(sandbox, [*_VULKAN, *trial])
    except ChildFailed:
        return False
    return True


def pcm(source: Source, rate: int, channels: int) -> list[str]:
    """The arguments that decode a clip's sound to 16-bit samples, on the picture's clock."""
    path, stream = source.sound
    return [
        *untrusted(path),
        *("-map", f"0:{stream}", "-t", f"{source.footage.duration_ms}ms"),
        *("-af", "aresample=async=1:min_hard_comp=0.01:first_pts=0"),
        *("-ar", str(rate), "-ac", str(channels), "-f", "s16le"),
    ]
