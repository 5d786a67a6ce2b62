"""Placements, measured in the frames and the sound of exports."""

from uuid import uuid4

import numpy as np
import pytest

from coinslot.media_worker.editor.editing.timeline import Edit, EditKind
from coinslot.media_worker.editor.engine.export import Composition, render
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.framing import Crop, Framing
from coinslot.media_worker.processing.probe import probe
from tests.media_worker.asset_client import ASSETS, added, halves, hue
from tests.media_worker.editor import Project, transfer
from tests.media_worker.footage import H264, Played, ffmpeg, video
from tests.notifier.client import subscribe
from tests.stack import ok, refusal


def strength(played, hertz, start, end):
    sound = played.sound[round(start * 48_000) : round(end * 48_000)]
    return 2 * np.abs(np.fft.rfft(sound))[round(hertz * (end - start))] / len(sound)


@pytest.mark.long
async def test_overlays_broll_and_music_appear_at_their_times_after_the_cuts(
    stack, start_worker, tmp_path
):
    user = await stack.sign_in()
    await subscribe(stack, user, "hobby")
    project = await Project.of(user, video(tmp_path / "a.mp4", 2), video(tmp_path / "b.mp4", 3))
    logo = await added(user, halves(tmp_path / "logo.png", (0, 255, 0), (0, 0, 0, 0)))
    picture = "color=red:90x90:r=25:d=3,drawbox=c=blue:t=fill:enable='gte(t,1)'"
    noisy = f"-f lavfi -i {picture} -f lavfi -i sine=3000:d=3 {H264} {{}}"
    broll = await added(user, ffmpeg(noisy, tmp_path / "broll.mp4"))
    song = await added(user, ffmpeg("-f lavfi -i sine=1000:d=9 {}", tmp_path / "song.mp3"))
    corner = {"x": 0.5, "y": 0.5, "width": 0.5, "height": 0.5}
    for kind, start_ms, end_ms, more in (
        ("cut", 0, 500, {}),
        ("overlay", 1000, 2000, {"asset_id": logo, "box": corner}),
        ("broll", 1500, 2500, {"asset_id": broll, "asset_offset_ms": 300}),
        ("music", 1000, 5000, {"asset_id": song, "volume": 1}),
        ("mute", 3000, 5000, {}),
    ):
        ok(await project.post("/edits", kind=kind, start_ms=start_ms, end_ms=end_ms, **more), 201)
    await start_worker()
    _, played = await project.exported(tmp_path)

    assert (len(played.frames), played.seconds) == (135, pytest.approx(4.5, abs=0.03))
    behind = ["grey"] * 30 + ["r"] * 21 + ["b"] * 9 + ["grey"] * 75
    seen = [hue(frame[2, 2]) for frame in played.frames]
    # Where B-roll at 25 frames a second changes colour, it may be a frame out.
    assert seen[:50] + seen[52:] == behind[:50] + behind[52:]
    assert [n for n, f in enumerate(played.frames) if hue(f[66, 100]) == "g"] == [*range(15, 45)]
    assert [hue(played.frame(t)[66, 140]) for t in (0.7, 1.2)] == ["grey", "r"]

    assert strength(played, 440, 1.2, 1.8) == pytest.approx(strength(played, 440, 0.1, 0.4), 0.05)
    assert strength(played, 3000, 1.2, 1.8) < 0.001
    assert strength(played, 1000, 0.1, 0.4) < 0.001
    ducked, alone = strength(played, 1000, 1.2, 1.8), strength(played, 1000, 3.7, 4.3)
    assert 0.005 < ducked < alone / 2.5


@pytest.mark.server
async def test_many_placements_leave_the_clips_own_frames_and_crop_as_they_were(sandbox, tmp_path):
    async def source(path):
        return Source(path, await probe(sandbox, path))

    # The right half counts the frames, in its brightness.
    counting = "color=black:256x72:r=30:d=5,geq='if(gt(X,127),30+mod(N,25)*8,235)':128:128"
    clip = await source(ffmpeg(f"-f lavfi -i {counting} -g 20 {{}}", tmp_path / "a.mp4"))
    logo = halves(tmp_path / "logo.png", (255, 0, 0), (0, 0, 0, 0))
    sticker = ffmpeg("-loop 1 -i {} -t 1 -pix_fmt yuva420p {}", logo, tmp_path / "sticker.webm")
    assets = {(asset_id := uuid4()): await source(sticker)}
    cut, box = Edit(1000, 1200, EditKind.CUT), Crop(0, 0, 0.5, 0.5)
    overlays = [
        Edit(ms, ms + 100, EditKind.OVERLAY, asset_id=asset_id, box=box)
        for ms in range(1200, 5000, 200)
    ]

    async def rendered(*edits):
        composition = Composition(edits, framing=Framing(crop=Crop(0.5, 0, 0.5, 1)))
        return Played((await render(sandbox, [clip], composition, float, assets)).path)

    plain, placed = await rendered(cut), await rendered(cut, *overlays)
    assert placed.size == plain.size == (128, 72)
    assert placed.times == pytest.approx(plain.times, abs=0.001)
    for number, (before, after) in enumerate(zip(plain.frames, placed.frames, strict=True)):
        for y, x in ((60, 20), (18, 56)):
            assert np.abs(after[y, x].astype(int) - before[y, x]).max() < 7, number
        assert (hue(after[18, 10]) == "r") == (number >= 30 and number % 6 < 3), number


async def test_a_placement_is_checked_against_its_asset_and_its_owner(
    stack, project, clip, tmp_path
):
    user = project.user
    film = await added(user, clip)
    image = await added(user, halves(tmp_path / "a.jpg", (0, 0, 0), (0, 0, 0)))
    sound = {"kind": "broll", "start_ms": 0, "end_ms": 1000, "asset_id": film}
    edit = ok(await project.post("/edits", **sound, asset_offset_ms=1999), 201)
    for field, fault in (
        ("asset_offset_ms", {"asset_offset_ms": 2000}),
        ("asset_offset_ms", {"asset_offset_ms": -1}),
        ("asset_offset_ms", {"asset_id": image, "asset_offset_ms": 5}),
        ("asset_id", {"asset_id": "none"}),
        ("asset_id", {"kind": "cut", "asset_id": film}),
        ("asset_id", {"kind": "music", "asset_id": image}),
        ("box", {"box": {"x": 0.7, "width": 0.5, "height": 1}}),
        ("volume", {"volume": 3}),
    ):
        assert field in refusal(await project.post("/edits", **sound | fault), 400)
        assert field in refusal(await project.patch(f"/edits/{edit['id']}", **fault), 400)
        assert field in refusal(await project.post("/exports", edit_overrides=[sound | fault]), 400)
    crowd = await project.post("/exports", edit_overrides=[sound] * 9)
    assert "overlap" in refusal(crowd, 409, "LIMIT_REACHED")

    theirs = await Project.of(await stack.sign_in(), clip)
    refusal(await theirs.post("/edits", **sound), 404, "ASSET_NOT_FOUND")
    refusal(await theirs.post("/exports", edit_overrides=[sound]), 404, "ASSET_NOT_FOUND")
    ok(await user.delete(f"{ASSETS}/{film}"))
    assert await project.listed("edits") == []


async def test_music_that_a_late_clip_splits_goes_on_where_it_stopped(project, clip):
    late_id, url = await project.announce(clip.stat().st_size)
    ok(await project.upload(clip))
    song = await added(project.user, clip)
    ok(await project.post("/edits", kind="music", asset_id=song, start_ms=1500, end_ms=2500), 201)
    ok(await transfer("PUT", url, content=clip.read_bytes()))
    ok(await project.confirm(late_id))
    parts = [(e["start_ms"], e["asset_offset_ms"]) for e in await project.listed("edits")]
    assert parts == [(1500, 0), (4000, 500)]
