"""Music under an export's own sound, as the arguments of the FFmpeg that encodes it."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from uuid import UUID

from coinslot.media_worker.editor.editing.placements import Showing
from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import Source

# Speech at an ordinary -20 dB takes the music down by 14 dB, and a room's noise leaves it alone.
_DUCK = "sidechaincompress=threshold=0.015:ratio=6:attack=15:release=400"
_FADE_SECONDS = 0.05


def mixed_in(
    shown: Sequence[Showing], assets: Mapping[UUID, Source], frame_rate: Fraction, rate: int
) -> list[str]:
    """The FFmpeg arguments that come after the speech's input."""
    if not shown:
        return []
    inputs, graph, labels = list[str](), [], ""
    for number, showing in enumerate(shown, 1):
        path, stream = assets[showing.asset_id].sound
        seconds = float((showing.end - showing.first) / frame_rate)
        inputs += ["-ss", f"{showing.edit.asset_offset_ms}ms", *ffmpeg.untrusted(path)]
        chain = [
            f"aformat=sample_fmts=fltp:sample_rates={rate}:channel_layouts=stereo",
            "asetpts=N/SR/TB",
            f"atrim=end={seconds:.6f}",
            f"volume={showing.edit.volume:.4f}",
            f"afade=in:d={_FADE_SECONDS}",
            f"afade=out:st={max(seconds - _FADE_SECONDS, 0):.6f}:d={_FADE_SECONDS}",
            f"adelay={round(showing.first * rate / frame_rate)}S:all=1",
        ]
        graph.append(f"[{number}:{stream}]{','.join(chain)}[music{number}]")
        labels += f"[music{number}]"
    graph += [
        f"{labels}amix={len(shown)}:normalize=0,apad[music]",
        "[0:a]asplit[speech][copy];[copy]apad[key]",
        f"[music][key]{_DUCK}[ducked]",
        "[speech][ducked]amix=2:duration=first:normalize=0,alimiter=level=0:latency=1",
    ]
    return [*inputs, "-filter_complex", ";".join(graph), "-vn", *ffmpeg.BARE]
