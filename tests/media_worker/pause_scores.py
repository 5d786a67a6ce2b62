"""Measures how well pauses are cut. docs/media-operations.md has the method and the figures.

python -m tests.media_worker.pause_scores [RECORDING LABELS.rttm]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from coinslot.media_worker.editor.editing import proposals
from coinslot.media_worker.editor.editing.timeline import between, merged
from coinslot.media_worker.editor.speech import loudness
from coinslot.media_worker.editor.speech.loudness import RATE, STEP_MS
from coinslot.media_worker.editor.speech.recognisers import Whisper
from coinslot.media_worker.editor.speech.request import Model, Recording
from coinslot.media_worker.editor.speech.transcription_child import RecordingTranscription
from tests.media_worker.recordings import NOISES, decoded, recording, saved, spoken

PACING_LEVEL = 50
NOISE_UNDER_SPEECH_DB = 10
SCRIPT = (
    *(1.5, "Good morning, and welcome to the workshop.", 1.2, "This shelf needs six screws.", 3),
    *("Hold it steady while the glue sets.", 1.8, "Yes.", 2.4, "That is all for this week.", 2),
)


def synthesised(voice):
    return recording(*(spoken(item, voice) if isinstance(item, str) else item for item in SCRIPT))


def heard(recogniser, sound, folder, language="en", **options):
    file = Recording(str(saved(sound, folder / "speech.pcm")), len(sound) * 1000 // RATE)
    return RecordingTranscription(recogniser, file, language, **options).speech()


def score(recogniser, clean, labels, noise, folder):
    """The share of the pauses' time that is cut, and the seconds of audible speech that are."""
    levels = loudness.levels((clean * 32767).astype(np.int16))
    duration_ms = len(clean) * 1000 // RATE

    def steps(spans):
        inside = np.zeros(len(levels), bool)
        for start, end, *_ in spans:
            inside[start // STEP_MS : end // STEP_MS] = True
        return inside

    speech = steps(labels)
    level = np.sqrt(np.mean(10 ** ((levels[speech] - NOISE_UNDER_SPEECH_DB) / 10)))
    found = heard(recogniser, clean + NOISES[noise](len(clean), level), folder)
    cut = steps(proposals.silences(found, duration_ms, PACING_LEVEL))
    pauses = steps((a, b) for a, b in between(labels, 0, duration_ms) if b - a > 1000)
    return cut[pauses].mean(), (cut & speech & (levels > -50)).sum() * STEP_MS / 1000


def labelled(sound, rttm):
    turns = (map(float, row.split()[3:5]) for row in Path(rttm).read_text().splitlines())
    spans = merged((round(1000 * at), round(1000 * (at + length))) for at, length in turns)
    return decoded(Path(sound).read_bytes()), spans


if __name__ == "__main__":
    whisper = Whisper(Model("openai/whisper-base", Path.home() / ".cache/coinslot/whisper", 2))
    given = labelled(*sys.argv[1:]) if sys.argv[1:] else synthesised("en-us")
    with tempfile.TemporaryDirectory() as scratch:
        for name in NOISES:
            share, seconds = score(whisper, *given, name, Path(scratch))
            sys.stdout.write(f"{name}: {share:.0%} of the pauses, {seconds:.2f} s of speech\n")
