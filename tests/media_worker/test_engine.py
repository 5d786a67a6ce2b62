"""FFmpeg's part, judged by decoding what it writes."""

import asyncio
import dataclasses
import json
import random
import sys

import numpy as np
import psutil
import pytest

from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.timeline import Edit, EditKind
from coinslot.media_worker.errors import ChildFailed, TooDemanding, UnusableMedia
from coinslot.media_worker.processing import ffmpeg as engine
from coinslot.media_worker.processing import previews
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.framing import Crop, Framing
from coinslot.media_worker.processing.probe import probe
from coinslot.media_worker.processing.scratch import Scratch
from tests.media_worker.footage import H264, Played, ffmpeg, video
from tests.media_worker.rendering import BLACK, BLUE, RED, flashes, lags, near, rendered

# Each test runs FFmpeg several times.
pytestmark = pytest.mark.server

TONE = "-f lavfi -i sine=440:d=1"
# Red on the left, and blue on the right.
HALVES = "-f lavfi -i color=red:160x90:d=1,drawbox=80:0:80:90:blue:fill"
HEVC = "-c:v libx265 -preset ultrafast -x265-params log-level=none -tag:v hvc1"
TO_HDR = (
    "-vf format=gbrp,zscale=tin=bt709:pin=bt709:t={}:p=bt2020:m=bt2020nc:r=tv:npl=203,"
    "format=yuv420p10le"
)


@pytest.mark.parametrize(
    ("name", "recipe", "size", "heard"),
    [
        ("hevc.mov", f"{HALVES} {TONE} {HEVC}", (160, 90), True),
        ("odd.mkv", f"{HALVES} {TONE} -vf scale=161:91,setsar=1 -c:v ffv1", (160, 90), True),
        ("wide pixels.mp4", f"{HALVES} {TONE} -vf setsar=2 {H264}", (320, 90), True),
        ('it\'s "silent" 🎬.mp4', f"{HALVES} {H264}", (160, 90), False),
        ("surround.mp4", f"{HALVES} {TONE} {H264} -ac 6", (160, 90), True),
        ("live.webm", f"{HALVES} {TONE} -c:v libvpx -c:a libopus -live 1", (160, 90), True),
        ("full range.avi", f"{HALVES} {TONE} -c:v mjpeg -q:v 2 -c:a pcm_s16le", (160, 90), True),
    ],
)
async def test_footage_of_each_kind_is_previewed_and_exported(
    sandbox, tmp_path, name, recipe, size, heard
):
    file = ffmpeg(f"{recipe} {{}}", tmp_path / name)
    source = Source(file, await probe(sandbox, file))
    proxy = Played(await previews.proxy(sandbox, source, lambda _: None))
    played = await rendered(sandbox, file)
    for copy in (proxy, played):
        assert copy.size == size
        assert copy.seconds == pytest.approx(1, abs=0.06)
        assert near(copy.frame(0.5)[45, 10], RED)
        assert near(copy.frame(0.5)[45, -10], BLUE)
    assert played.pitch(0.2, 0.7) == 440 if heard else played.level(0, 1) == 0
    peaks = json.loads((await previews.waveform(sandbox, source)).read_text())["peaks"]
    assert len(peaks) in (20, 21)
    assert (min(peaks[1:19]) > 3) == heard


async def test_a_rotated_clip_comes_out_upright_and_without_its_location(sandbox, tmp_path):
    flat = ffmpeg(f"{HALVES} {H264} {{}}", tmp_path / "flat.mp4")
    turn = "-display_rotation -90 -i {} -c copy -metadata location=+48.85+002.35/ {}"
    file = ffmpeg(turn, flat, tmp_path / "portrait.mp4")
    assert "location" in Played(file).tags
    played = await rendered(sandbox, file)
    thumbnail = Played(await previews.thumbnail(sandbox, Source(file, await probe(sandbox, file))))
    assert (played.size, thumbnail.size) == ((90, 160), (240, 240))
    for picture in (played.frame(0), thumbnail.frames[0]):
        assert near(picture[10, 45], RED)
        assert near(picture[-10, 45], BLUE)
    assert "location" not in played.tags


@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67"])
async def test_hdr_is_tone_mapped_back_to_the_colours_that_were_filmed(sandbox, tmp_path, transfer):
    colour = (160, 60, 40)
    recipe = f"-f lavfi -i color=0xA03C28:160x90:d=0.5 {TO_HDR.format(transfer)} {HEVC} {{}}"
    file = ffmpeg(recipe, tmp_path / "hdr.mov")
    assert not near(Played(file).frame(0)[45, 80], colour, 20)
    assert near((await rendered(sandbox, file)).frame(0)[45, 80], colour, 12)


@pytest.mark.parametrize("name", ["memo.m4a", "song.mp3", "take.wav"])
async def test_sound_alone_gets_a_black_picture(sandbox, tmp_path, name):
    cover = "-f lavfi -i color=red:64x64:d=0.04 -c:v mjpeg -disposition:v attached_pic"
    file = ffmpeg(f"{TONE} {cover if name == 'song.mp3' else ''} {{}}", tmp_path / name)
    played = await rendered(sandbox, file, framing=Framing(resolution=144))
    assert played.size == (256, 144)
    assert played.frame(0.5).max() == 0
    assert played.pitch(0.2, 0.7) == 440


async def test_clips_of_mixed_sizes_and_rates_play_in_order_at_an_even_pace(sandbox, tmp_path):
    files = [
        video(tmp_path / "a.mp4", 1, "160x90", 25, "red"),
        video(tmp_path / "b.mp4", 1, "180x320", 60, "blue", f"{H264} -an"),
        ffmpeg("-f lavfi -i sine=880:d=1 {}", tmp_path / "c.wav"),
        video(tmp_path / "d.mp4", 1, "640x360", 24, "red"),
    ]
    # All but one frame of the last clip is cut.
    played = await rendered(sandbox, *files, edits=[Edit(3040, 4000, EditKind.CUT)])
    assert played.times == pytest.approx([n / 25 for n in range(76)], abs=0.001)
    for seconds, colour in ((0.99, RED), (1, BLUE), (2, BLACK), (3, RED)):
        assert near(played.frame(seconds)[45, 80], colour)
    assert near(played.frame(1.5)[45, 10], BLACK)
    assert (played.pitch(0.2, 0.7), played.level(1.1, 1.9), played.pitch(2.2, 2.7)) == (440, 0, 880)


@pytest.mark.long
async def test_picture_and_sound_are_within_a_frame_after_200_cuts(sandbox, tmp_path):
    file = flashes(tmp_path / "flashes.mp4", 40, "30000/1001")
    chance = random.Random(7)
    edits = [
        Edit(400 * n + chance.randint(205, 235), 400 * n + chance.randint(305, 335), EditKind.CUT)
        for n in range(200)
    ]
    played = await rendered(sandbox, file, file, edits=edits)
    assert 60 < played.seconds < 70
    found = lags(played)
    assert len(found) == 200
    # A flash waits for its next frame in the footage itself, which is up to one frame.
    assert found.min() > -0.003
    assert found.max() < 1001 / 30000
    assert np.abs(found - np.tile(lags(Played(file)), 2)).max() < 0.003


async def test_a_variable_frame_rate_and_a_late_sound_track_keep_their_timing(sandbox, tmp_path):
    uneven = "-vf select='lt(t,2)+not(mod(n,6))' -fps_mode vfr -af atrim=start=0.3"
    file = flashes(tmp_path / "uneven.mkv", 4, 30, f"{uneven} -c:a flac")
    played = await rendered(sandbox, file, edits=[Edit(0, 300, EditKind.CUT)])
    assert np.ptp(np.diff(played.times)) < 0.001
    assert np.abs(lags(played)).max() < 0.01


async def test_mutes_and_bleeps_replace_the_sound_and_move_with_the_cuts(sandbox, clip):
    kinds = {(0, 400): "cut", (700, 1000): "mute", (1300, 1700): "bleep"}
    edits = [Edit(*span, EditKind(kind)) for span, kind in kinds.items()]
    played = await rendered(sandbox, clip, edits=edits)
    assert played.level(0.33, 0.57) < 0.001
    pitches = [played.pitch(start, start + 0.25) for start in (0.02, 0.62, 0.95, 1.32)]
    assert pitches == [440, 440, 1000, 440]


async def test_a_crop_chooses_the_region_and_an_aspect_ratio_its_middle(sandbox, tmp_path):
    file = ffmpeg(f"{HALVES} {H264} {{}}", tmp_path / "halves.mp4")
    played = await rendered(sandbox, file, framing=Framing("9:16", Crop(0.51, 0, 0.49, 0.99)))
    assert played.size == (50, 88)
    assert near(played.frame(0), BLUE)


async def test_a_caption_that_looks_like_markup_is_drawn_as_it_is_written(sandbox, tmp_path):
    texts = [
        r"{\alpha&HFF&}hidden",
        r"{\an8\c&H0000FF&}top",
        r"a\Nb\Nc\Nd\Ne\Nf\Ng\Nh",
        "x\nDialogue: 0,0:00:00.00",
        "';[0:v]movie=a.mp4 %{pts}",
        r"\{\an8\}\\{\an8}",
        "Привет, κόσμε",
    ]
    lines = [Caption(200 * n + 200, 200 * n + 400, text) for n, text in enumerate(texts)]
    file = video(tmp_path / "black.mp4", 2, "480x270", colour="black")
    played = await rendered(sandbox, file, captions=lines)
    assert played.frame(0.1).max() < 10
    for line in lines:
        picture = played.frame(line.start_ms / 1000 + 0.1)
        assert picture[:180].max() < 30, line.text
        assert (picture.min(axis=2) > 180).sum() > 100, line.text


@pytest.mark.long
async def test_what_is_not_whole_media_is_refused_with_the_cause(sandbox, tmp_path):
    noisy = f"-f lavfi -i testsrc2=160x90:d=4 {TONE} {H264}"
    refused = {}
    for name, options in (("a.mp4", ""), ("b.mp4", "-movflags faststart"), ("c.mkv", "")):
        file = ffmpeg(f"{noisy} {options} {{}}", tmp_path / name)
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10])
        refused[file] = "cut short"
    (tmp_path / "notes.mp4").write_text("Not a video.\n" * 200)
    refused |= {
        tmp_path / "notes.mp4": "not video or audio",
        ffmpeg(f"{HALVES} -frames:v 1 {{}}", tmp_path / "photo.jpg"): "not video or audio",
        video(tmp_path / "wide.mp4", 0.2, "8200x16"): "pixels",
        video(tmp_path / "huge.mp4", 0.2, "6144x6144", 5): "pixels",
        video(tmp_path / "long.mp4", 14_500, "16x16", 0.01, options=f"{H264} -an"): "4 hours",
    }
    for file, cause in refused.items():
        with pytest.raises(UnusableMedia, match=cause):
            await probe(sandbox, file)


async def test_a_list_of_other_files_is_read_by_neither_the_probe_nor_ffmpeg(sandbox, tmp_path):
    asked = []
    server = await asyncio.start_server(lambda _, w: (asked.append(1), w.close()), "127.0.0.1", 0)
    url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/other.ts"
    other = video(tmp_path / "other.ts")
    playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{}\n#EXT-X-ENDLIST\n"
    lists = {
        "concat.mp4": "ffconcat version 1.0\nfile other.ts\n",
        "local.m3u8": playlist.format(other),
        "remote.m3u8": playlist.format(url),
    }
    async with server:
        for name, text in lists.items():
            (tmp_path / name).write_text(text)
            with pytest.raises(UnusableMedia, match="not video or audio"):
                await probe(sandbox, tmp_path / name)
            with pytest.raises(ChildFailed, match="not on whitelist"):
                await engine.run(sandbox, [*engine.untrusted(tmp_path / name), "out.mp4"])
    assert not asked


async def test_a_child_is_bounded_in_time_and_memory_and_sees_no_secret(sandbox, monkeypatch):
    def encoding(size, *options):
        return ["-f", "lavfi", "-i", f"color=red:{size}", *options, "-f", "null", "-"]

    with pytest.raises(TooDemanding):
        await engine.run(
            dataclasses.replace(sandbox, seconds=0.5), encoding("16x16", "-t", "1000000")
        )
    children = psutil.Process().children()
    assert not [child for child in children if child.name().startswith("ffmpeg")]

    small = dataclasses.replace(sandbox, memory_bytes=256 << 20)
    await engine.run(small, encoding("16x16", "-t", "1"))
    with pytest.raises(ChildFailed):
        await engine.run(small, encoding("8192x4320", "-t", "0.2", "-c:v", "libx264"))

    monkeypatch.setenv("COINSLOT_SECRET_KEY", "hunter2")
    async with sandbox.run("env", [sys.executable, "-c", "import os; print(os.environ)"]) as child:
        seen = await child.stdout.read()
    assert b"PATH" in seen
    assert b"hunter2" not in seen


async def test_tidying_removes_a_dead_process_s_folder_and_no_other(tmp_path):
    scratch = Scratch(tmp_path, 1 << 30)
    (tmp_path / "coinslot-media-dead").mkdir()
    (tmp_path / "coinslot-media-dead" / "lock").touch()
    async with scratch.sandbox(1) as live:
        scratch.tidy()
        assert list(tmp_path.iterdir()) == [live.folder]
    assert not list(tmp_path.iterdir())
