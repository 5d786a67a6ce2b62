"""Brings an export's sound to a target loudness, as EBU R 128 measures it.

The whole sound gets one gain, so that it doesn't pump, and a limiter catches the peaks.
"""

from collections import deque

from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.sandbox import Sandbox

_READINGS = "loudness.txt"
_METER = f"ebur128=metadata=1,ametadata=print:key=lavfi.r128.I:file={_READINGS}"
# The meter's reading for silence, and for a sound too short to measure.
_UNMEASURED_LUFS = -70
# At -2 dB, which leaves room for AAC to overshoot.
_LIMITER = "alimiter=limit=0.794:level=0:latency=1"
# More would only turn a silent room's hiss into a roar.
_MAX_GAIN_DB = 40
_CLOSE_DB = 0.3
_MAX_CORRECTIONS = 3


def metering(*filters: str) -> list[str]:
    """FFmpeg's arguments for an output that is only measured. `reading` then has the result."""
    return ["-af", ",".join([*filters, _METER]), "-f", "null", "-"]


def reading(sandbox: Sandbox) -> float | None:
    """The loudness of all that was last measured, in LUFS."""
    with (sandbox.folder / _READINGS).open() as lines:
        last = deque(lines, maxlen=1)
    lufs = float(last[0].partition("=")[2]) if last else _UNMEASURED_LUFS
    return lufs if lufs > _UNMEASURED_LUFS else None


async def filters_for(sandbox: Sandbox, file: str, target_lufs: float) -> list[str]:
    """The filters that bring a file to the target. Silence needs none."""
    gain_db, filters = 0.0, list[str]()
    # The limiter takes back some of a gain, so each gain is measured and corrected.
    for _ in range(1 + _MAX_CORRECTIONS):
        await ffmpeg.run(sandbox, ["-i", file, *metering(*filters)])
        lufs = reading(sandbox)
        if lufs is None or (filters and abs(target_lufs - lufs) <= _CLOSE_DB):
            break
        gain_db = min(gain_db + target_lufs - lufs, _MAX_GAIN_DB)
        filters = [f"volume={gain_db:.2f}dB", _LIMITER]
    return filters
