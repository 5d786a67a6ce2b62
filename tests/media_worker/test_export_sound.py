"""The export's options for sound: a target loudness, and no picture."""

import re
import subprocess

import pytest

from coinslot.media_worker.editor.editing.timeline import Edit, EditKind
from coinslot.media_worker.editor.engine.export import Composition, render
from coinslot.media_worker.processing.ffmpeg import executable
from tests.media_worker import asset_client
from tests.media_worker.editor import Project, transfer
from tests.media_worker.footage import H264, Played, ffmpeg, source_of, talk, video
from tests.stack import ok, refusal

pytestmark = pytest.mark.server


def measured(path):
    """Loudness in LUFS and the true peak in decibels, by a meter that exports don't use."""
    command = [executable(), "-i", path, "-vn", "-af", "loudnorm=print_format=json", "-f", "null"]
    report = subprocess.run([*command, "-"], capture_output=True, text=True).stderr
    return [float(re.search(rf'"input_{name}" : "(.*)"', report)[1]) for name in ("i", "tp")]


async def levelled(sandbox, file, target, *edits):
    composition = Composition(edits, audio_only=True, loudness_lufs=target)
    return (
        await render(sandbox, [await source_of(sandbox, file)], composition, lambda _: None)
    ).path


@pytest.mark.parametrize(("volume", "target"), [("-25dB", -14), ("0dB", -30)])
@pytest.mark.long
async def test_speech_reaches_the_target_without_clipping(sandbox, tmp_path, volume, target):
    talk(tmp_path / "talk.mp4", "Welcome to the kitchen, where today we make a cake.", size="16x16")
    file = ffmpeg(
        f"-i {{}} -af volume={volume} {{}}", tmp_path / "talk.voice.wav", tmp_path / "a.wav"
    )
    path = await levelled(sandbox, file, target, Edit(1000, 1400, EditKind.BLEEP))
    lufs, peak = measured(path)
    assert lufs == pytest.approx(target, abs=1)
    assert peak < 0
    # The speech got there too, and not the bleep alone.
    played = Played(path)
    assert 0.5 < played.level(1.05, 1.35) / played.level(1.5, 2.8) < 2


@pytest.mark.long
async def test_silence_is_not_amplified(sandbox, tmp_path):
    file = ffmpeg("-f lavfi -i anoisesrc=a=0.0001:d=1 {}", tmp_path / "room.wav")
    assert Played(await levelled(sandbox, file, -14)).level(0, 1) < 0.001


@pytest.mark.long
async def test_the_options_come_from_a_preset_or_the_request(project, start_worker, tmp_path, clip):
    await start_worker()
    user, presets = project.user, "/api/v1/presets/preview"
    settings = {"audio_only": True, "loudness_lufs": -16}
    preset = ok(await user.post(presets, json={"name": "Podcast", "settings": settings}), 201)
    assert settings.items() <= preset["settings"].items()
    asset_id = await asset_client.added(user, clip)
    for kind in ("broll", "music"):
        ok(await project.post("/edits", kind=kind, end_ms=2000, asset_id=asset_id), 201)
    ok(await project.post("/edits", end_ms=500), 201)

    export, played = await project.exported(tmp_path, preset_id=preset["id"], burn_captions=True)
    facts = {"duration_ms": 1500, "width": 0, "height": 0, "watermarked": False}
    assert facts.items() <= export.items()
    assert (played.codecs, played.seconds) == (["aac"], pytest.approx(1.5, abs=0.01))
    assert measured(tmp_path / "export.mp4")[0] == pytest.approx(-16, abs=1)
    assert (await transfer("GET", export["url"])).headers["content-type"] == "audio/mp4"

    _, played = await project.exported(tmp_path, preset_id=preset["id"], audio_only=False)
    assert played.codecs == ["h264", "aac"]
    assert measured(tmp_path / "export.mp4")[0] == pytest.approx(-16, abs=1)
    await project.exported(tmp_path, preset_id=preset["id"], loudness_lufs=0)
    assert measured(tmp_path / "export.mp4")[0] < -18

    for wrong in (14, -3, -60, "NaN"):
        assert "loudness_lufs" in refusal(await project.post("/exports", loudness_lufs=wrong), 400)
    silent = await Project.of(user, video(tmp_path / "silent.mp4", 1, options=f"{H264} -an"))
    assert "no sound" in refusal(await silent.post("/exports", audio_only=True), 409)
