"""Broadcasts and joined recordings, whose sound tracks come, go and change."""

import re

import numpy as np
import pytest

from tests.media_worker.footage import H264, ffmpeg, joined
from tests.media_worker.rendering import lags, rendered

pytestmark = [pytest.mark.server, pytest.mark.long]

# Its stuffing makes it far larger than what FFmpeg looks at, at either end of a file.
SILENT = f"-f lavfi -i color=black:32x32:r=25:d=12 {H264} -muxrate 6M"
FLASH = "-f lavfi -i color=black:32x32:r=25:d=2,geq=lum='255*between(T,1,1.3)':cb=128"
TONE = "-f lavfi -i aevalsrc='.5*sin(6000*t)*between(t,1,1.3)':s=48000:d=2"
HUSH = "-f lavfi -i anullsrc=r=48000:d=2"
BEEP = f"{FLASH} {TONE} {H264}"
SECOND_TRACK = f"{FLASH} {HUSH} {TONE} -map 0 -map 1 -map 2 {H264}"


def at(seconds, recipe):
    return f"{recipe} -output_ts_offset {seconds}"


@pytest.mark.parametrize(
    "parts",
    [
        pytest.param([SILENT, BEEP, SILENT], id="appears midway"),
        pytest.param([SILENT, at(12.02, BEEP), at(14.04, SILENT)], id="appears in a broadcast"),
        pytest.param([at(5, SILENT), BEEP], id="appears with an earlier clock"),
        pytest.param([BEEP, SILENT, BEEP], id="comes back"),
        pytest.param([BEEP, at(2.02, SILENT), at(14.04, BEEP)], id="comes back in a broadcast"),
        pytest.param([BEEP, SECOND_TRACK, at(3600, BEEP)], id="gains a second"),
        pytest.param([BEEP, f"{BEEP} -streamid 1:0x200"], id="moves to another stream"),
        pytest.param([f"{BEEP} -c:a {c}" for c in ("ac3", "aac", "mp2", "eac3")], id="codec"),
    ],
)
async def test_a_track_is_heard_in_step_with_the_picture(sandbox, tmp_path, parts):
    played = await rendered(sandbox, joined(tmp_path / "joined.ts", *parts))
    # Each part that is not silent has one beep, and lasts 2 s.
    silent = sum(part.startswith(SILENT) for part in parts)
    assert played.seconds == pytest.approx(12 * silent + 2 * (len(parts) - silent), abs=0.1)
    assert len(lags(played)) == len(parts) - silent
    assert np.abs(lags(played)).max() < 0.045


async def test_one_wrong_timestamp_does_not_shift_the_sound_after_it(sandbox, tmp_path):
    file = ffmpeg(f"{BEEP} -b:a 64k {{}}", tmp_path / "a.ts")
    data = bytearray(file.read_bytes())
    second_packet = list(re.finditer(b"\0\0\x01\xc0", data))[1].start()
    # One bit of its timestamp, which is worth 47 s.
    data[second_packet + 10] |= 1
    file.write_bytes(data)
    assert np.abs(lags(await rendered(sandbox, file))).max() < 0.045


async def test_no_sound_is_lost_where_the_picture_has_a_long_gap(sandbox, tmp_path):
    picture = "color=black:32x32:r=25:d=15,select='not(between(t,1,13))'"
    options = f"-f lavfi -i {picture} -f lavfi -i sine=d=15 -fps_mode passthrough {H264} {{}}"
    played = await rendered(sandbox, ffmpeg(options, tmp_path / "a.ts"))
    assert played.seconds == pytest.approx(15, abs=0.1)
    assert played.sound[4800:715_200].reshape(-1, 480).std(axis=1).min() > 0.02


@pytest.mark.parametrize("codec", ["pcm_bluray", "libopus", "aac -mpegts_flags latm", "libmp3lame"])
async def test_each_codec_of_a_camcorder_or_a_broadcast_is_heard(sandbox, tmp_path, codec):
    name = "a.m2ts" if codec == "pcm_bluray" else "a.ts"
    played = await rendered(sandbox, ffmpeg(f"{BEEP} -ac 2 -c:a {codec} {{}}", tmp_path / name))
    assert np.abs(lags(played)).max() < 0.045
