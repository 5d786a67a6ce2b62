"""The child that transcribes. It reads a `TranscriptionRequest`, and writes `speech.json`.

It prints its progress. It takes a recording a few minutes at a time, so its memory use is flat.
"""

import dataclasses
import json
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from coinslot.media_worker.editor.editing import fillers
from coinslot.media_worker.editor.editing.proposals import Speech
from coinslot.media_worker.editor.editing.timeline import Span, Word, within
from coinslot.media_worker.editor.speech import loudness, omissions, pauses
from coinslot.media_worker.editor.speech.loudness import RATE, STEP, Samples
from coinslot.media_worker.editor.speech.recognisers import Excerpt, Recogniser, Remote, Whisper
from coinslot.media_worker.editor.speech.request import Model, Recording, TranscriptionRequest

WINDOW_SECONDS = 240
# A window ends at the quietest moment of its last seconds, and so between two words.
_SEAM_SECONDS = 20
# Whisper tells the language from this much.
_OPENING_MS = 30_000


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


@dataclasses.dataclass
class RecordingTranscription:
    recogniser: Recogniser
    recording: Recording
    # Empty until it is detected.
    language: str
    with_fillers: bool = False
    # Told how many milliseconds are done.
    progress: Callable[[int], object] = lambda _: None

    def speech(self) -> Speech:
        words: list[Word] = []
        levels, chances = [np.zeros(0, np.float32)], [np.zeros(0, np.float32)]
        for start_ms, samples in windows(Path(self.recording.file)):
            levels.append(loudness.levels(samples))
            chances.append(pauses.voice_chances(samples, levels[-1]))
            words += self._window(start_ms, samples, pauses.voiced(chances[-1]))
        duration_ms, all_chances = self.recording.duration_ms, np.concatenate(chances)
        found = pauses.find(np.concatenate(levels), all_chances, words, duration_ms)
        voiced = pauses.voiced(all_chances)

        def hear(span: Span) -> list[Word]:
            return pauses.fitted(self._again(span), found, duration_ms)

        words = omissions.filled(
            pauses.fitted(words, found, duration_ms), voiced, duration_ms, hear
        )
        return Speech(self.language, pauses.fitted(words, [], duration_ms), found)

    def _window(self, start_ms: int, samples: Samples, voiced: list[Span]) -> list[Word]:
        # Too short for a word, or digital silence: an endpoint would refuse it, or imagine one.
        if len(samples) < RATE // 10 or not samples.any():
            return []
        if self.with_fillers and voiced and not self.language:
            # A prompt must be in the language that is spoken, so find that out first.
            end_ms = voiced[0][0] + _OPENING_MS
            opening = self._excerpt(samples[: end_ms * RATE // 1000], within(voiced, 0, end_ms))
            self._words(start_ms, opening)

        def reached(seconds: float) -> None:
            self.progress(start_ms + round(seconds * 1000))

        words = self._words(start_ms, self._excerpt(samples, voiced), reached)
        reached(len(samples) / RATE)
        return words

    def _again(self, span: Span) -> list[Word]:
        start, end = (ms * RATE // 1000 for ms in span)
        samples = np.fromfile(self.recording.file, np.int16, end - start, offset=2 * start)
        excerpt = self._excerpt(samples, [(0, span[1] - span[0])])
        words = self._words(span[0], dataclasses.replace(excerpt, only_if_sure=True))
        # Whisper left these out on purpose.
        unwanted = () if self.with_fillers else fillers.among(words, self.language)
        return [
            word._replace(end_ms=min(word.end_ms, span[1]))
            for index, word in enumerate(words)
            if index not in unwanted and word.start_ms < span[1]
        ]

    def _excerpt(self, samples: Samples, voiced: list[Span]) -> Excerpt:
        prompt = fillers.PROMPTS.get(self.language, "") if self.with_fillers else ""
        return Excerpt(samples, voiced, self.language, prompt)

    def _words(
        self, start_ms: int, excerpt: Excerpt, reached: Callable[[float], object] = lambda _: None
    ) -> list[Word]:
        detected, heard = self.recogniser.recognise(excerpt, reached)
        words = [Word(start_ms + a, start_ms + b, text) for a, b, text in heard if text.strip()]
        self.language = detected if words else self.language
        return words


def main(request: TranscriptionRequest) -> None:
    chosen = request.recogniser
    recogniser = Whisper(chosen) if isinstance(chosen, Model) else Remote(chosen)
    results, done_ms = [], 0

    def progress(ms: int) -> None:
        print(done_ms + ms, flush=True)  # noqa: T201

    for recording in request.recordings:
        transcription = RecordingTranscription(
            recogniser, recording, request.language, request.with_fillers, progress
        )
        results.append(dataclasses.asdict(transcription.speech()))
        done_ms += recording.duration_ms
    Path("speech.json").write_text(json.dumps(results))


if __name__ == "__main__":
    # From our own parent, on a pipe, where the endpoint's key is not on show to other processes.
    main(pickle.load(sys.stdin.buffer))  # noqa: S301
