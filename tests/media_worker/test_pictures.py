"""Pictures as cameras and recorders store them: trimmed, interlaced, resized midway, or HDR."""

from uuid import uuid4

import av
import numpy as np
import pytest

from coinslot.media_worker.assets import media
from coinslot.media_worker.editor.editing.timeline import Edit, EditKind
from coinslot.media_worker.editor.engine.export import Composition, render
from coinslot.media_worker.processing import ffmpeg as engine
from coinslot.media_worker.processing import previews
from coinslot.media_worker.processing.probe_child import UnusableFile, read_footage
from tests.media_worker.dolby_vision import PLAIN, profile_5
from tests.media_worker.footage import H264, Played, ffmpeg, joined, source_of, video
from tests.media_worker.rendering import BLACK, BLUE, RED, flashes, lags, near, rendered

pytestmark = pytest.mark.server


async def copies(sandbox, file):
    """The export and the proxy."""
    proxy = await previews.proxy(sandbox, await source_of(sandbox, file), lambda _: None)
    return await rendered(sandbox, file), Played(proxy)


@pytest.mark.long
async def test_an_edit_list_that_starts_between_distant_frames_stays_in_sync(sandbox, tmp_path):
    # Like a screen recording, it has a frame only when the picture changes.
    sparse = "-vf select='not(mod(n,6))' -fps_mode vfr"
    whole = flashes(tmp_path / "whole.mp4", 3, 30, sparse)
    file = ffmpeg("-ss 0.25 -i {} -c copy {}", whole, tmp_path / "trimmed.mp4")
    source = await source_of(sandbox, file)
    excerpt = await media.excerpt(sandbox, source, 420, 2000, lambda _: None, with_picture=True)
    # The first frame that the edit list shows is white, and is held from the start.
    for played in await copies(sandbox, file):
        assert np.abs(lags(played)[1:]).max() < 0.034
    assert np.abs(lags(Played(excerpt.source.path))).max() < 0.034


def test_an_edit_list_may_outlast_the_packets_but_no_packet_may_be_missing(tmp_path):
    uneven = "-f lavfi -i testsrc2=160x120:r=30:d=12 -vf select='gt(t,10)+not(mod(n,30))'"
    whole = ffmpeg(f"{uneven} -fps_mode vfr -preset veryfast {{}}", tmp_path / "whole.mp4")
    file = ffmpeg("-ss 1.2 -i {} -c copy -movflags faststart {}", whole, tmp_path / "trimmed.mp4")
    footage = read_footage(str(file))
    assert (footage.duration_ms, footage.picture.delay_ms) == (10_800, 800)
    with av.open(str(file)) as container:
        # Between two packets, so that none is left damaged.
        cut_at = container.streams[0].index_entries[-3].pos
    file.write_bytes(file.read_bytes()[:cut_at])
    with pytest.raises(UnusableFile, match="cut short"):
        read_footage(str(file))


async def test_interlaced_footage_is_not_combed(sandbox, tmp_path):
    bar = "color=black:160x96:r=50:d=0.4,geq=lum='255*lt(abs(X-400*T),12)':cb=128"
    recipe = f"-f lavfi -i {bar} -vf interlace=lowpass=0 -flags +ilme+ildct -crf 10 {{}}"
    file = ffmpeg(recipe, tmp_path / "fields.mp4")

    def combing(played):
        return np.abs(np.diff(played.frame(0.2), axis=0)).mean()

    assert combing(Played(file)) > 20
    for played in await copies(sandbox, file):
        assert combing(played) < 2


@pytest.mark.parametrize("late", ["-vf trim=start=0.15", "-af atrim=start=0.15"])
@pytest.mark.long
async def test_a_camcorder_s_transport_stream_is_accepted_and_in_sync(sandbox, tmp_path, late):
    options = f"{late} -fps_mode passthrough -c:a ac3 -ar 48000 -f mpegts -mpegts_m2ts_mode 1"
    file = flashes(tmp_path / "00001.MTS", 2, 30, options)
    for played in await copies(sandbox, file):
        assert played.seconds == pytest.approx(2, abs=0.06)
        assert np.abs(lags(played)[1:]).max() < 0.034


@pytest.mark.parametrize("name", ["joined.ts", "call.mkv", "call.mp4"])
@pytest.mark.long
async def test_a_picture_that_changes_shape_and_format_midway_gets_bars(sandbox, tmp_path, name):
    parts = (
        f"-f lavfi -i color=red:160x90:d=1 {H264}",
        f"-f lavfi -i color=blue:120x240:d=1 {H264} -pix_fmt yuv444p",
    )
    file = joined(tmp_path / "joined.ts", *parts)
    file = ffmpeg("-i {} -c copy {}", file, tmp_path / name) if name != file.name else file
    for played in await copies(sandbox, file):
        assert played.size == (160, 90)
        assert played.seconds == pytest.approx(2, abs=0.05)
        assert near(played.frame(0.9), RED)
        assert near(played.frame(1.1)[:, 65:95], BLUE)
        assert near(played.frame(1.1)[:, :50], BLACK)


def test_a_picture_that_goes_on_in_another_stream_is_refused_rather_than_lost(tmp_path):
    picture = f"-f lavfi -i testsrc2=32x32:r=5:d=4 {H264}"
    file = joined(tmp_path / "two.ts", picture, f"{picture} -mpegts_start_pid 0x300")
    with pytest.raises(UnusableFile, match="changes format midway"):
        read_footage(str(file))


@pytest.mark.long
async def test_b_roll_from_a_transport_stream_starts_at_its_offset(sandbox, tmp_path, clip):
    turning = "color=red:160x90:d=3,drawbox=c=blue:t=fill:enable='gte(t,2)'"
    asset = await source_of(
        sandbox, ffmpeg(f"-f lavfi -i {turning} {H264} {{}}", tmp_path / "a.ts")
    )
    edit = Edit(0, 1000, EditKind.BROLL, asset_id=uuid4(), asset_offset_ms=1500)
    sources, assets = [await source_of(sandbox, clip)], {edit.asset_id: asset}
    result = await render(sandbox, sources, Composition([edit]), lambda _: None, assets)
    played = Played(result.path)
    for seconds, colour in ((0, RED), (0.45, RED), (0.55, BLUE)):
        assert near(played.frame(seconds), colour)


def test_an_ordinary_picture_needs_no_restoring(tmp_path):
    file = video(tmp_path / "plain.mp4", 1, options="-preset veryfast")
    assert engine.restored(read_footage(str(file)).picture) == []


@pytest.mark.parametrize(("transfer", "sky"), [("arib-std-b67", 750), ("smpte2084", 590)])
async def test_hdr_greys_stay_neutral(sandbox, tmp_path, transfer, sky):
    # A ramp of true greys, over an overcast sky with the faint tint that a phone records.
    tint = (518, 502) if transfer == "arib-std-b67" else (514, 508)
    planes = (
        f"lum='if(lt(Y,H/2),64+876*X/W,{sky})'"
        f":cb='if(lt(Y,H/2),512,{tint[0]})':cr='if(lt(Y,H/2),512,{tint[1]})'"
    )
    tags = f"setparams=colorspace=bt2020nc:color_primaries=bt2020:color_trc={transfer}"
    picture = f"color=black:160x96:d=0.2,format=yuv420p10le,geq={planes},{tags}"
    file = ffmpeg(f"-f lavfi -i {picture} -c:v ffv1 {{}}", tmp_path / "hdr.mkv")
    frame = (await rendered(sandbox, file)).frame(0)
    ramp, overcast = frame[20], frame[80, 80]
    assert np.ptp(ramp, axis=1).max() <= 3
    assert (ramp[0].max(), ramp[-1].min()) == (pytest.approx(0, abs=5), pytest.approx(255, abs=5))
    assert np.ptp(overcast) <= 13
    assert overcast.min() > 200


async def test_dolby_vision_that_can_t_be_converted_is_exported_with_a_warning(
    sandbox, tmp_path, monkeypatch
):
    # tests/interop/vulkan has a driver.
    monkeypatch.setenv("VK_DRIVER_FILES", str(tmp_path / "none.json"))
    source = await source_of(sandbox, profile_5(tmp_path / "film.mp4", ((0.2, 0.2, 0.2), PLAIN)))
    export = await render(sandbox, [source], Composition(), lambda _: None)
    [warning] = export.warnings
    assert "Dolby Vision profile 5" in warning
