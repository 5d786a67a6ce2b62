"""What stands in for the model: the loop cut into eighth notes, reshuffled, under a plucked line.

Every eighth is rendered a few milliseconds too long, and the next one fades in over that overhang.
Chunks are joined the same way, so nothing clicks, whatever changed between them.
"""

import io
import itertools
import random
from dataclasses import dataclass

import numpy as np
import soundfile
from numpy.typing import NDArray

from coinslot.local.simulator.errors import Refusal
from coinslot.local.simulator.forms import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE, Knobs

CHANNELS = 2
MAX_UPLOAD_CHANNELS = 8
MAX_LOOP_SECONDS = 32
MAX_CHUNK_SECONDS = 120
CROSSFADE_SECONDS = 0.004
SILENCE = 1e-4
# Roots, fifths and octaves suit major and minor loops alike.
INTERVALS = (2.0, 3.0, 4.0, 1.5, 6.0)

Samples = NDArray[np.float32]  # Frames by channels, within ±1.


@dataclass(frozen=True)
class Grid:
    """The tempo and size of a jam's chunks."""

    bpm: float
    bars: int
    beats_per_bar: int
    sample_rate: int

    def __post_init__(self) -> None:
        if self.seconds > MAX_CHUNK_SECONDS:
            raise Refusal(f"A chunk may last {MAX_CHUNK_SECONDS} seconds at most")

    @property
    def seconds(self) -> float:
        return self.bars * self.beats_per_bar * 60 / self.bpm

    @property
    def seconds_per_bar(self) -> float:
        return self.beats_per_bar * 60 / self.bpm

    @property
    def frames(self) -> int:
        return round(self.seconds * self.sample_rate)

    @property
    def eighths(self) -> int:
        return 2 * self.bars * self.beats_per_bar

    @property
    def crossfade_frames(self) -> int:
        return round(CROSSFADE_SECONDS * self.sample_rate)


@dataclass(frozen=True)
class Loop:
    samples: Samples
    sample_rate: int

    def last(self, seconds: float) -> "Loop":
        frames = round(_clamp(seconds * self.sample_rate, 1, len(self.samples)))
        return Loop(self.samples[-frames:], self.sample_rate)


@dataclass(frozen=True)
class Take:
    """One rendered chunk, and the raw samples that would have followed it."""

    wav: bytes
    overhang: bytes


def decode(upload: bytes, sample_rate: int | None = None) -> Loop:
    """The start of an audio file in stereo at full level, resampled if a rate is given."""
    if not upload:
        raise Refusal("Empty file")
    try:
        with soundfile.SoundFile(io.BytesIO(upload)) as file:
            file_rate = file.samplerate
            if not MIN_SAMPLE_RATE <= file_rate <= MAX_SAMPLE_RATE:
                raise Refusal(f"Unsupported sample rate: {file_rate} Hz")
            if file.channels > MAX_UPLOAD_CHANNELS:
                raise Refusal(f"Too many channels: {file.channels}")
            frames = file.read(MAX_LOOP_SECONDS * file_rate, dtype="float32", always_2d=True)
    except soundfile.SoundFileError as error:
        raise Refusal("Could not decode the audio") from error
    if not len(frames):
        raise Refusal("Empty file")

    left_and_right = [0, min(1, frames.shape[1] - 1)]
    stereo = np.nan_to_num(frames[:, left_and_right], posinf=1, neginf=-1).astype(np.float32)
    if (peak := np.abs(stereo).max()) > SILENCE:
        stereo /= peak
    sample_rate = sample_rate or file_rate
    return Loop(_resample(stereo, file_rate / sample_rate), sample_rate)


def render(loop: Loop, grid: Grid, knobs: Knobs, *, seed: int, turn: int, lead_in: bytes) -> Take:
    """Play the `turn`-th chunk of a phrase, fading in from the previous take's overhang."""
    dice = random.Random(f"{seed} {turn} {knobs}")  # noqa: S311 - repeatable, not secret
    eighth_frames = grid.frames / grid.eighths
    fade = grid.crossfade_frames
    slices = _slice(loop.samples, eighth_frames, fade)
    plucks = _plucks(loop, len(slices[0]))[: max(2, knobs.topk // 8)]
    daring = _clamp(knobs.temperature / 4, 0, 0.9)
    loop_gain, pluck_gain = _gains(knobs)
    ramp = np.linspace(0, 1, fade, dtype=np.float32)[:, None]

    out = np.zeros((grid.frames + fade, CHANNELS), np.float32)
    if lead_in:
        out[:fade] = np.frombuffer(lead_in, np.float32).reshape(-1, CHANNELS)
    edges = (round(eighth * eighth_frames) for eighth in range(grid.eighths + 1))
    for eighth, (start, end) in enumerate(itertools.pairwise(edges)):
        on_beat = eighth % 2 == 0
        source = slices[(turn * grid.eighths + eighth) % len(slices)]
        if not on_beat and dice.random() < daring:  # Beats stay put, so the groove survives.
            source = dice.choice(slices)
        sound = loop_gain * source
        if on_beat or dice.random() < daring:
            sound += pluck_gain * dice.choice(plucks)
        sound[:fade] = ramp * sound[:fade] + (1 - ramp) * out[start : start + fade]
        out[start : end + fade] = sound[: end + fade - start]

    wav = io.BytesIO()
    soundfile.write(wav, out[: grid.frames], grid.sample_rate, format="WAV", subtype="PCM_16")
    return Take(wav.getvalue(), overhang=out[grid.frames :].tobytes())


def _resample(samples: Samples, stride: float) -> Samples:
    if stride == 1:
        return samples
    known = np.arange(len(samples))
    wanted = np.arange(0, len(samples), stride)
    channels = [np.interp(wanted, known, channel) for channel in samples.T]
    return np.stack(channels, axis=1).astype(np.float32)


def _slice(samples: Samples, eighth_frames: float, fade: int) -> list[Samples]:
    """The nearest whole number of beats as eighths of equal length, each with its overhang."""
    count = 2 * max(1, round(len(samples) / eighth_frames / 2))
    length = int(eighth_frames) + 1 + fade
    # Mirroring the end lets a loop that stops mid-wave die away instead of clicking.
    padded = np.pad(samples, ((0, fade), (0, 0)), mode="reflect")
    padded[-fade:] *= np.linspace(1, 0, fade, dtype=np.float32)[:, None]
    starts = [round(eighth * eighth_frames) for eighth in range(count)]
    padded = np.pad(padded, ((0, max(0, starts[-1] + length - len(padded))), (0, 0)))
    return [padded[start : start + length] for start in starts]


def _plucks(loop: Loop, frames: int) -> list[Samples]:
    """A decaying note for each interval above the loop's root."""
    seconds = np.arange(frames, dtype=np.float32)[:, None] / loop.sample_rate
    decay = np.exp(-4 * seconds / seconds[-1])
    root_hz = _root_hz(loop)
    return [decay * np.sin(2 * np.pi * root_hz * interval * seconds) for interval in INTERVALS]


def _root_hz(loop: Loop) -> int:
    """The strongest pitch from 100 to 200 Hz in the first second, whose bins are 1 Hz wide."""
    spectrum = np.fft.rfft(loop.samples[:, 0], n=loop.sample_rate)
    return 100 + int(np.abs(spectrum[100:200]).argmax())


def _gains(knobs: Knobs) -> tuple[float, float]:
    """Levels for the loop and the plucks. They sum to under 1, so the mix cannot clip."""
    loop_share = _clamp(knobs.loop_weight, 0, 2)
    pluck_share = _clamp(knobs.guidance_weight / 4, 0.2, 1)
    ceiling = 10 ** (-_clamp(knobs.loudness_headroom_db, 0.1, 12) / 20)
    scale = ceiling / (loop_share + pluck_share)
    return loop_share * scale, pluck_share * scale


def _clamp(value: float, low: float, high: float) -> float:
    return max(low, min(value, high))
