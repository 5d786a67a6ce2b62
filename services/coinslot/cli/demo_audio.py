"""The demo's audio, with the standard library alone: a loop to upload, and the recording."""

import contextlib
import io
import math
import random
import wave
from array import array
from collections.abc import Iterator
from pathlib import Path

from coinslot.chassis.errors import SetupError

MAX_LOOP_BYTES = 32 * 1024 * 1024 - 4096  # The gateway's body limit, less the rest of the form.
SAMPLE_RATE = 44_100

# Two bars of eighth notes. The bass line is in semitones above A2, with a dot for a rest.
KICK = "x...x..xx...x..."
SNARE = "..x...x...x...xx"
HAT = "xxxxxxxxxxxxxxxx"
BASS = "0.03.0750.03.753"


def default_loop(bpm: float) -> bytes:
    """Two bars of drums and bass in A minor, as a mono WAV file."""
    eighth_frames = 30 / bpm * SAMPLE_RATE
    drums = [(KICK, list(_kick())), (SNARE, list(_snare())), (HAT, list(_hat()))]
    mix = [0.0] * round(len(BASS) * eighth_frames)
    for eighth, note in enumerate(BASS):
        sounds = [sound for pattern, sound in drums if pattern[eighth] == "x"]
        if note != ".":
            sounds.append(list(_bass(110 * 2 ** (int(note) / 12))))
        for sound in sounds:
            for frame, sample in enumerate(sound, start=round(eighth * eighth_frames)):
                mix[frame % len(mix)] += sample  # Tails wrap around, so the loop has no seam.

    gain = 0.9 * 32767 / max(map(abs, mix))
    file = io.BytesIO()
    with wave.open(file, "wb") as wav:
        wav.setparams((1, 2, SAMPLE_RATE, len(mix), "NONE", ""))
        wav.writeframes(array("h", (round(gain * sample) for sample in mix)))
    return file.getvalue()


def read_loop(path: Path) -> bytes:
    """The user's own loop. Its format is the backend's to judge."""
    try:
        with path.open("rb") as file:
            audio = file.read(MAX_LOOP_BYTES + 1)
    except OSError as error:
        raise SetupError(f"Cannot read the loop {path}: {error.strerror}.") from error
    if not audio:
        raise SetupError(f"The loop {path} is empty.")
    if len(audio) > MAX_LOOP_BYTES:
        raise SetupError(f"The loop {path} is too large: an upload must be under 32 MB.")
    return audio


class Recording:
    """WAV chunks joined into one file, which is playable after each of them.

    The path is tried at once, but an earlier file stays as it is until the first chunk arrives.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.seconds = 0.0
        self._open_files = contextlib.ExitStack()
        self._wav: wave.Wave_write | None = None
        with self._writing():
            existed = path.exists()
            path.open("ab").close()
            if not existed:
                path.resolve().unlink()

    def append(self, chunk: bytes) -> None:
        try:
            with wave.open(io.BytesIO(chunk)) as source:
                params, frames = source.getparams(), source.readframes(source.getnframes())
        except (wave.Error, EOFError) as error:
            raise SetupError("The server sent a chunk that is not a PCM WAV file.") from error
        with self._writing():
            if self._wav is None:
                file = self._open_files.enter_context(self.path.open("wb"))
                self._wav = self._open_files.enter_context(wave.Wave_write(file))
                self._wav.setparams(params)
            if params[:3] != self._wav.getparams()[:3]:  # Channels, sample width and rate.
                raise SetupError("The server changed the audio format in the middle of the jam.")
            self._wav.writeframes(frames)
        self.seconds += params.nframes / params.framerate

    def close(self) -> None:
        with self._writing():
            self._open_files.close()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SetupError(f"Cannot write {self.path}: {error.strerror}.") from error


def _kick() -> Iterator[float]:
    for t, level in _envelope(0.25):
        cycles = 48 * t + 3 * (1 - math.exp(-35 * t))  # The pitch falls from 153 Hz to 48 Hz.
        yield level * math.sin(math.tau * cycles)


def _snare() -> Iterator[float]:
    for (t, level), noise in zip(_envelope(0.16), _noise(), strict=False):
        yield level * (0.35 * noise + 0.25 * math.sin(math.tau * 190 * t))


def _hat() -> Iterator[float]:
    for (_, level), noise in zip(_envelope(0.04), _noise(), strict=False):
        yield 0.12 * level * noise


def _bass(hz: float) -> Iterator[float]:
    for t, level in _envelope(0.4):
        phase = math.tau * hz * t
        yield 0.5 * level * math.sin(phase + 1.5 * level * math.sin(phase))


def _envelope(seconds: float) -> Iterator[tuple[float, float]]:
    """Each frame's time and level: up in 2 ms, then down to nothing."""
    for frame in range(round(seconds * SAMPLE_RATE)):
        t = frame / SAMPLE_RATE
        yield t, min(1, t / 0.002) * (1 - t / seconds) ** 2


def _noise() -> Iterator[float]:
    dice = random.Random(0)  # noqa: S311 - repeatable, not secret
    while True:
        yield dice.uniform(-1, 1)
