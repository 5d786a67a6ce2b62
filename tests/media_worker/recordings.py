"""Speech and noise as the transcribing child reads them: 16 kHz samples, in arrays of floats."""

import functools
import subprocess

import numpy as np

from coinslot.media_worker.editor.editing.timeline import Word
from coinslot.media_worker.editor.speech.loudness import RATE
from coinslot.media_worker.processing.ffmpeg import executable
from tests.programs import program


def decoded(data):
    command = [executable(), "-v", "error", "-i", "-", "-ar", str(RATE), "-ac", "1"]
    return np.frombuffer(subprocess.check_output([*command, "-f", "f32le", "-"], input=data), "f4")


@functools.cache
def spoken(text, voice="en-us"):
    command = [program("espeak-ng"), "-v", voice, "-s", "150", "--stdout", text]
    sound = decoded(subprocess.check_output(command))
    audible = np.flatnonzero(np.abs(sound) > 0.001)
    return 0.5 * sound[audible[0] : audible[-1]]


def recording(*script):
    """Each number is a pause in seconds, and each array a sound. Returns the sounds' spans too."""
    parts = [np.zeros(round(item * RATE)) if np.isscalar(item) else item for item in script]
    edges = np.cumsum([0, *map(len, parts)]) * 1000 // RATE
    spans = [
        (int(edges[n]), int(edges[n + 1])) for n, item in enumerate(script) if not np.isscalar(item)
    ]
    sound = np.concatenate(parts)
    return sound + np.random.default_rng(1).normal(0, 0.0003, len(sound)), spans


def spread(text, span):
    """The words of a text, evenly over a span."""
    edges = np.linspace(*span, len(text.split()) + 1).astype(int).tolist()
    return [Word(edges[n], edges[n + 1], f" {word}") for n, word in enumerate(text.split())]


def saved(sound, path):
    (np.clip(sound, -1, 1) * 32767).astype(np.int16).tofile(path)
    return path


def hum(length, level):
    """Mains hum, with its first harmonics. `level` is the root mean square."""
    seconds = np.arange(length) / RATE
    sound = sum(np.sin(2 * np.pi * 50 * n * seconds) / n for n in (1, 2, 3, 4))
    return sound * level / sound.std()


def music(length, level):
    """Held chords, a plucked tune and a drum, at 100 beats a minute."""
    seconds = np.arange(length) / RATE

    def note(semitones):
        phase = 2 * np.pi * 220 * 2 ** (semitones / 12) * seconds
        return sum(np.sin(n * phase) / n**1.5 for n in (1, 2, 3, 4))

    root = np.array([0, -4, 3, -2])[(seconds / 2.4).astype(int) % 4]
    tune = np.array([12, 19, 14, 24, 19, 12, 17])[(seconds / 0.3).astype(int) % 7]
    sound = 0.3 * (note(root) + note(root + 7) + note(root - 12))
    sound += note(root + tune) * np.exp(-8 * (seconds % 0.3))
    sound += np.random.default_rng(2).normal(0, 0.7, length) * np.exp(-30 * (seconds % 0.6))
    return sound * level / sound.std()


def typing(length, _level):
    """A click of 12 ms every 230 ms, at a fixed level."""
    return (
        0.04 * np.random.default_rng(3).random(length) * (np.arange(length) / RATE % 0.23 < 0.012)
    )


NOISES = {"clean": lambda length, _level: 0, "hum": hum, "music": music, "typing": typing}
