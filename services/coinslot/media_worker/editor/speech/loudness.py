"""Where a recording is quiet. It corrects word times, which Whisper stretches over pauses."""

import numpy as np
from numpy.typing import NDArray

from coinslot.media_worker.editor.editing.timeline import Span, Word, between, within

RATE = 16_000
STEP_MS = 10
STEP = RATE * STEP_MS // 1000

Samples = NDArray[np.int16]
Levels = NDArray[np.float32]

_SHORTEST_QUIET_MS = 120
# No word has a gap this long inside it.
_PAUSE_MS = 300
_EDGE_MS = 200


def levels(samples: Samples) -> Levels:
    """Each step's level, in decibels of full scale."""
    steps = samples[: len(samples) // STEP * STEP].reshape(-1, STEP).astype(np.float32) / 32768
    return np.asarray(10 * np.log10(steps.var(axis=1) + 1e-9), np.float32)


def quietest_step(window: Levels) -> int:
    """The middle of the quietest half second."""
    width = 500 // STEP_MS
    return int(np.convolve(window, np.ones(width), "valid").argmin()) + width // 2


def quiet_spans(heard: Levels, words: list[Word], duration_ms: int) -> list[Span]:
    """The spans whose level is near the room's noise, and well under the speaker's voice."""
    spoken = [heard[word.start_ms // STEP_MS : word.end_ms // STEP_MS + 1] for word in words]
    if not sum(map(len, spoken)):
        return []
    voice, room = np.percentile(np.concatenate(spoken), 90), np.percentile(heard, 10)
    threshold = min(max(room + 8, voice - 32), voice - 12)
    # The sound may end before the picture does.
    quiet = np.ones(max(-(-duration_ms // STEP_MS), len(heard)), bool)
    quiet[: len(heard)] = heard < threshold
    edges = np.flatnonzero(np.diff(quiet, prepend=False, append=False)) * STEP_MS
    spans = [(int(start), min(int(end), duration_ms)) for start, end in edges.reshape(-1, 2)]
    return [(start, end) for start, end in spans if end - start >= _SHORTEST_QUIET_MS]


def tightened(words: list[Word], quiet: list[Span], duration_ms: int) -> list[Word]:
    """Put words in order inside the clip, and fit each to the sound that it most overlaps."""
    pauses = [(start, end) for start, end in quiet if end - start >= _PAUSE_MS]
    result: list[Word] = []
    for index, (start, end, text) in enumerate(words):
        sounds = between(pauses, start, end) or [(start, end)]
        start, end = max(sounds, key=lambda span: span[1] - span[0])
        # Whisper also misses the soft edges of the words beside a pause.
        start = max((at for _, at in within(pauses, start - _EDGE_MS, start)), default=start)
        following_ms = words[index + 1].start_ms if index + 1 < len(words) else duration_ms
        if following_ms > end:
            end = min((at for at, _ in within(pauses, end, end + _EDGE_MS)), default=end)
        start = min(max(start, result[-1].end_ms if result else 0), duration_ms - 1)
        result.append(Word(start, min(max(end, start + STEP_MS), duration_ms), text))
    return result
