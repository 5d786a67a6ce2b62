"""Which sound is heard: several tracks, faulty channels, and formats that change midway."""

import json

import av
import numpy as np
import pytest

from coinslot.media_worker.editor.editing.timeline import Edit, EditKind
from coinslot.media_worker.editor.engine import sound
from coinslot.media_worker.editor.engine.export import Composition, render
from coinslot.media_worker.processing import ffmpeg as engine
from coinslot.media_worker.processing import previews
from coinslot.media_worker.processing.framing import Framing
from coinslot.media_worker.processing.probe import stored_footage
from coinslot.media_worker.processing.probe_child import read_footage
from tests.media_worker.footage import Played, ffmpeg, joined, source_of, talk

pytestmark = pytest.mark.server

GAME = "-f lavfi -i anoisesrc=c=pink:a=0.2:seed=1:d=4"
SMALL = Framing(resolution=144)


@pytest.fixture(scope="module")
def voices(tmp_path_factory):
    """Two people who take turns."""
    folder = tmp_path_factory.mktemp("voices")
    talk(folder / "a.mp4", "Good morning to you all.", 2.2)
    talk(folder / "b.mp4", 2.2, "Thanks for having me.")
    return folder / "a.voice.wav", folder / "b.voice.wav"


async def analysed(sandbox, source):
    """The samples that an analysis is given."""
    await engine.run(sandbox, [*engine.pcm(source, 16_000, 1), "speech.pcm"])
    return np.fromfile(sandbox.folder / "speech.pcm", np.int16) / 32768


def ears(path):
    with av.open(str(path)) as container:
        return np.hstack([frame.to_ndarray() for frame in container.decode(audio=0)])


# Inputs 0 and 1 are the voices, and input 2 is a game.
@pytest.mark.parametrize(
    ("tracks", "heard"),
    [
        pytest.param("-map 2 -map 0", [1, 2], id="game, voice"),
        pytest.param("-map 0 -map 0 -c:a:0 aac -c:a:1 ac3 -ac:a:1 6", [1], id="two encodings"),
        pytest.param("-map 0 -map 0 -disposition:0 0 -disposition:1 default", [2], id="default"),
        pytest.param("-filter_complex [0]adelay=30,volume=0.7[a] -map 0 -map [a]", [1], id="late"),
        pytest.param(
            "-filter_complex [2][0]amix=normalize=0[a] -map [a] -map 0 -map 2 -c:a aac",
            [1],
            id="mix, voice, game",
        ),
        pytest.param(
            "-filter_complex [2][0]amix=normalize=0:weights=1|0.3[a] -map 2 -map [a]",
            [2],
            id="game, game with a soft voice",
        ),
        pytest.param(
            "-filter_complex [0][1]amix=normalize=0:weights=1|0.1[a];"
            "[0][1]amix=normalize=0:weights=0.1|1[b] -map [a] -map [b]",
            [1, 2],
            id="two microphones in one room",
        ),
        pytest.param("-filter_complex [2]volume=0[a] -map [a] -map 0", [1, 2], id="silent, voice"),
        pytest.param(
            "-map 0 -map 1 -metadata:s:0 language=eng -metadata:s:1 language=fra", [1], id="dubbed"
        ),
    ],
)
def test_by_default_no_voice_is_lost_and_no_sound_is_doubled(tmp_path, voices, tracks, heard):
    file = ffmpeg(f"-i {{}} -i {{}} {GAME} -c:a flac {tracks} {{}}", *voices, tmp_path / "obs.mkv")
    assert [track.stream + 1 for track in read_footage(str(file)).heard] == heard


async def test_tracks_are_added_up_at_their_own_levels_and_times(sandbox, tmp_path):
    late = "-itsoffset 0.5 -f lavfi -i sine=880:r=22050:d=1"
    recipe = f"-f lavfi -i sine=220:d=1 {late} -map 0 -map 1 -c:a flac {{}}"
    source = await source_of(sandbox, ffmpeg(recipe, tmp_path / "two.mkv"))
    played = Played(await previews.proxy(sandbox, source, lambda _: None))
    assert (played.pitch(0.2, 0.45), played.pitch(1.1, 1.35)) == (220, 880)
    assert played.level(0.55, 0.95) == pytest.approx(played.level(0.1, 0.45) * 2**0.5, rel=0.05)
    assert played.seconds == pytest.approx(1.5, abs=0.03)


@pytest.mark.parametrize("channels", ["c0=c0|c1=-1*c0", "c0=0.003*c0|c1=c0"])
async def test_a_voice_in_opposite_phase_or_on_one_side_is_heard_alike_everywhere(
    sandbox, tmp_path, channels
):
    recipe = f"-f lavfi -i sine=440:d=1 -af pan=stereo|{channels} {{}}"
    source = await source_of(sandbox, ffmpeg(recipe, tmp_path / "voice.flac"))
    # FFmpeg's tone peaks at an eighth of full scale.
    level = pytest.approx(0.125 / 2**0.5, rel=0.05)
    assert (await analysed(sandbox, source)).std() == level
    assert min(json.loads((await previews.waveform(sandbox, source)).read_text())["peaks"]) >= 12
    proxy = await previews.proxy(sandbox, source, lambda _: None)
    export = await render(sandbox, [source], Composition(framing=SMALL), lambda _: None)
    for left, right in (ears(proxy), ears(export.path)):
        assert (left.std(), right.std(), ((left + right) / 2).std()) == (level, level, level)


async def test_ordinary_stereo_is_left_as_it_is_and_costs_no_mix(sandbox, tmp_path):
    recipe = "-f lavfi -i aevalsrc=0.5*sin(2000*t)|0.1*sin(3000*t):d=1 {}"
    assert (await source_of(sandbox, ffmpeg(recipe, tmp_path / "wide.m4a"))).mix is None


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("channels.aac", "-ac 1", "-ac 2"),
        ("rate.aac", "-ar 48000", "-ar 22050"),
        ("rate.mp3", "-ar 32000 -write_xing 0 -id3v2_version 0", "-write_xing 0 -id3v2_version 0"),
        ("surround.ts", "-c:a ac3 -ac 2", "-c:a ac3 -ac 6"),
        ("rate.ts", "-c:a aac -ar 48000", "-c:a aac -ar 22050"),
        ("chained.ogg", "-c:a libopus", "-c:a libopus -ar 24000"),
        ("channels.ogg", "-c:a libvorbis -ac 1", "-c:a libvorbis -ac 2 -ar 22050"),
        ("codec.ogg", "-c:a libvorbis", "-c:a libopus"),
    ],
)
@pytest.mark.long
async def test_sound_goes_on_when_its_format_changes(sandbox, tmp_path, name, first, second):
    tones = f"-f lavfi -i sine=440:d=2 {first}", f"-f lavfi -i sine=880:d=2 {second}"
    source = await source_of(sandbox, joined(tmp_path / name, *tones))
    assert source.footage.duration_ms == pytest.approx(4000, abs=150)
    heard = await analysed(sandbox, source)
    for start, pitch in ((0.2, 440), (2.2, 880)):
        stretch = heard[round(start * 16_000) :][:25_600]
        assert np.abs(np.fft.rfft(stretch)).argmax() / 1.6 == pytest.approx(pitch, abs=2)
        assert stretch.reshape(-1, 160).std(axis=1).min() > 0.02


def test_a_chained_ogg_has_the_length_of_all_its_recordings_however_short(tmp_path):
    parts = ("sine=d=1 -ac 1", "sine=d=0.05 -ac 2", "sine=d=2 -ar 22050")
    file = joined(tmp_path / "a, b:c.ogg", *(f"-f lavfi -i {part}" for part in parts))
    assert read_footage(str(file)).duration_ms == pytest.approx(3050, abs=30)


def test_a_probe_that_the_first_release_stored_is_heard_as_before():
    footage = stored_footage({"duration_ms": 900, "picture": None, "sound_stream": 1})
    [track] = footage.heard
    assert (track.stream, track.channel_fault, track.irregular) == (1, None, False)


@pytest.mark.parametrize("block_samples", [48_000, 100])
def test_mutes_and_bleeps_fade_and_let_nothing_through(block_samples):
    edits = [(101, 203, "mute"), (203, 302, "bleep"), (501, 702, "bleep"), (703, 801, "mute")]
    censor = sound.Censor([Edit(start, end, EditKind(kind)) for start, end, kind in edits])
    tone = (30_000 * np.sin(np.arange(48_000) * 2 * np.pi * 100 / 48_000)).astype(np.int16)
    blocks = [bytearray(part.repeat(2).tobytes()) for part in tone.reshape(-1, block_samples)]
    for number, block in enumerate(blocks):
        censor.apply(block, number * block_samples)
    heard = np.frombuffer(b"".join(blocks), np.int16)[::2].astype(int)
    # The bleep's own steepest step is 785, and an unfaded edge's is over 17,000.
    assert np.abs(np.diff(heard)).max() < 800
    assert not heard[101 * 48 : 203 * 48].any()
    assert np.abs(heard[501 * 48 : 502 * 48]).max() < 2000
    assert np.abs(heard[505 * 48 : 702 * 48]).max() == 6000
    assert (heard[: 97 * 48] == tone[: 97 * 48]).all()
