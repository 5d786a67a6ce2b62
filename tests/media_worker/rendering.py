"""Renders files with no server, and judges the colours and the sync of the result."""

import numpy as np
import pytest

from coinslot.media_worker.editor.engine import export
from coinslot.media_worker.editor.engine.export import Composition
from tests.media_worker.footage import H264, Played, ffmpeg, source_of

RED, BLUE, BLACK = (255, 0, 0), (0, 0, 255), (0, 0, 0)


async def rendered(sandbox, *files, **composition):
    sources = [await source_of(sandbox, file) for file in files]
    result = await export.render(sandbox, sources, Composition(**composition), lambda _: None)
    played = Played(result.path)
    assert played.codecs == ["h264", "aac"]
    assert played.format == ("yuv420p", 1, 0)
    assert played.size == result.size
    assert played.seconds == pytest.approx(result.duration_ms / 1000, abs=0.01)
    return played


def near(pixel, colour, within=30):
    return np.abs(pixel - np.array(colour)).max() <= within


def flashes(path, seconds, rate, options=""):
    """Each 0.4 s the picture turns white and a tone starts; both end 0.2 s later."""
    picture = (
        f"color=black:32x32:rate={rate}:d={seconds},geq=lum='255*lt(mod(T+.001,.4),.2)':cb=128"
    )
    sound = f"aevalsrc='.5*sin(6000*t)*lt(mod(t,.4),.2)':s=44100:d={seconds}"
    return ffmpeg(f"-f lavfi -i {picture} -f lavfi -i {sound} {options} {H264} {{}}", path)


def lags(played):
    """For each flash, how many seconds it comes after its tone."""
    white = np.array([frame.mean() > 128 for frame in played.frames], int)
    seen = np.array(played.times)[np.flatnonzero(np.diff(white, prepend=0) == 1)]
    loud = np.flatnonzero(np.abs(played.sound) > 0.1)
    heard = loud[np.diff(loud, prepend=-10_000) > 1000] / 48_000
    assert len(seen) == len(heard)
    return seen - heard
