"""The child that transcribes. It reads a `TranscriptionRequest`, and writes `speech.json`.

It prints its progress. It takes a recording a few minutes at a time, so its memory use is flat.
"""

import dataclasses
import json
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from coinslot.media_worker.editor.editing.proposals import Speech
from coinslot.media_worker.editor.editing.timeline import Word
from coinslot.media_worker.editor.speech import loudness
from coinslot.media_worker.editor.speech.loudness import RATE, STEP, Samples
from coinslot.media_worker.editor.speech.recognisers import Recogniser, Remote, Whisper
from coinslot.media_worker.editor.speech.request import Model, Recording, TranscriptionRequest

WINDOW_SECONDS = 240
# A window ends at the quietest moment of its last seconds, and so between two words.
_SEAM_SECONDS = 20


def windows(path: Path) -> Iterator[tuple[int, Samples]]:
    """Each window's first millisecond, and its samples."""
    start, total = 0, path.stat().st_size // 2
    while total - start >= STEP:
        samples = np.fromfile(path, np.int16, WINDOW_SECONDS * RATE, offset=2 * start)
        if start + len(samples) < total:
            seam = (WINDOW_SECONDS - _SEAM_SECONDS) * RATE
            quietest = loudness.quietest_step(loudness.levels(samples[seam:]))
            samples = samples[: seam + quietest * STEP]
        yield start * 1000 // RATE, samples
        start += len(samples)


def transcribe_recording(
    recogniser: Recogniser, recording: Recording, language: str, done_ms: int
) -> Speech:
    words: list[Word] = []
    levels = [np.zeros(0, np.float32)]
    for start_ms, samples in windows(Path(recording.file)):
        levels.append(loudness.levels(samples))
        # Too short for a word, or digital silence: an endpoint would refuse it, or imagine one.
        if len(samples) < RATE // 10 or not samples.any():
            continue

        def reached(seconds: float, before_ms: int = done_ms + start_ms) -> None:
            print(before_ms + round(seconds * 1000), flush=True)  # noqa: T201

        detected, heard = recogniser.recognise(samples, language, reached)
        reached(len(samples) / RATE)
        heard = [word for word in heard if word.text.strip()]
        words += [Word(start_ms + start, start_ms + end, text) for start, end, text in heard]
        language = detected if heard else language
    quiet = loudness.quiet_spans(np.concatenate(levels), words, recording.duration_ms)
    return Speech(language, loudness.tightened(words, quiet, recording.duration_ms), quiet)


def main(request: TranscriptionRequest) -> None:
    chosen = request.recogniser
    recogniser = Whisper(chosen) if isinstance(chosen, Model) else Remote(chosen)
    results, done_ms = [], 0
    for recording in request.recordings:
        results.append(
            dataclasses.asdict(
                transcribe_recording(recogniser, recording, request.language, done_ms)
            )
        )
        done_ms += recording.duration_ms
    Path("speech.json").write_text(json.dumps(results))


if __name__ == "__main__":
    # From our own parent, on a pipe, where the endpoint's key is not on show to other processes.
    main(pickle.load(sys.stdin.buffer))  # noqa: S301
