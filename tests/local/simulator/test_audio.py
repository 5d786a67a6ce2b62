import io

import numpy as np
import pytest
import soundfile

from coinslot.local.simulator.audio import Grid, decode, render
from coinslot.local.simulator.errors import Refusal
from coinslot.local.simulator.forms import Knobs

NOISE = np.random.default_rng(1).uniform(-1, 1, (16000, 2))


def wav(samples, rate=8000):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, format="WAV", subtype="FLOAT")
    return file.getvalue()


def play(samples, bpm=120, bars=2, beats=4, rate=8000, **knobs):
    loop, grid = decode(wav(samples), rate), Grid(bpm, bars, beats, rate)
    take = render(loop, grid, Knobs(**knobs), seed=0, turn=0, lead_in=b"")
    assert soundfile.info(io.BytesIO(take.wav)).subtype == "PCM_16"
    return soundfile.read(io.BytesIO(take.wav))[0]


@pytest.mark.parametrize(
    ("bpm", "bars", "beats", "rate", "frames"),
    [
        (120, 4, 4, 48000, 384_000),
        (92.5, 4, 4, 44100, 457_686),
        (133, 1, 7, 22050, 69_632),
        (1000, 1, 1, 8000, 480),
        (1, 1, 2, 8000, 960_000),
    ],
)
def test_a_chunk_is_exactly_as_long_as_its_bars(bpm, bars, beats, rate, frames):
    assert play(NOISE, bpm, bars, beats, rate).shape == (frames, 2)


@pytest.mark.parametrize(
    "samples",
    [np.zeros(8000), np.ones(1), NOISE[:40], NOISE * 50, np.full(100, np.nan), np.ones((99, 6))],
    ids=["silent", "one frame", "5 ms", "overdriven", "not numbers", "surround"],
)
@pytest.mark.parametrize("extreme", [None, -1e300, 0, 1e300])
def test_any_loop_at_any_setting_is_audible_and_does_not_clip(samples, extreme):
    names = ("loop_weight", "guidance_weight", "temperature", "loudness_headroom_db")
    played = play(samples, **({} if extreme is None else dict.fromkeys(names, extreme)))
    assert np.sqrt(np.mean(played**2)) > 0.01
    assert np.abs(played).max() < 0.99


def test_temperature_decides_how_far_a_chunk_strays_from_the_loop():
    def likeness(temperature):
        played = play(NOISE, bars=1, temperature=temperature)
        return np.corrcoef(played[:, 0], NOISE[:, 0])[0, 1]

    assert likeness(0) > 0.95
    assert 0.4 < likeness(4) < 0.8


def test_styles_change_the_variation():
    assert not np.array_equal(play(NOISE, styles="dub"), play(NOISE, styles="jazz"))


def test_only_the_start_of_a_long_loop_is_kept():
    assert decode(wav(np.zeros(8000 * 60))).samples.shape == (8000 * 32, 2)


@pytest.mark.parametrize(
    ("upload", "reason"),
    [
        (wav(np.zeros(0)), "Empty file"),
        (wav(np.zeros(10), rate=1), "Unsupported sample rate: 1 Hz"),
        (wav(np.zeros((10, 9))), "Too many channels: 9"),
    ],
    ids=["no frames", "rate", "channels"],
)
def test_unusable_audio_is_refused(upload, reason):
    with pytest.raises(Refusal, match=reason):
        decode(upload)
