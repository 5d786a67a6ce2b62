"""Speech that has no words over it. Whisper often writes a phrase once when it is said twice."""

from collections.abc import Callable

from coinslot.media_worker.editor.editing.captions import columns
from coinslot.media_worker.editor.editing.timeline import Span, Word, between, merged, within

# Less voice than this is a breath, or the error in the times of the words beside it.
_FEWEST_VOICED_MS = 400
_WORD_ERROR_MS = 100
# The detector is slow to notice a soft voice after a loud one.
_RUN_UP_MS = 800
# What Whisper hears at once.
_LONGEST_MS = 30_000
# A word that lasts longer than this has been stretched over others.
_SLOWEST_WORD_MS, _SLOWEST_LETTER_MS = 600, 100
# Faster words than this come from a recogniser that is stuck in a loop.
_FASTEST_WORD_MS = 100
# A try costs Whisper nearly as much as 30 seconds do, so this bounds an analysis at about double.
_FREE_TRIES, _MS_PER_TRY = 3, 30_000


def filled(
    words: list[Word], voiced: list[Span], duration_ms: int, hear: Callable[[Span], list[Word]]
) -> list[Word]:
    """Have each omission heard by itself, the longest first, and put its words in."""
    tried = set[Span]()
    while len(tried) < _FREE_TRIES + duration_ms // _MS_PER_TRY:
        untried = [span for span in omissions(words, voiced, duration_ms) if span not in tried]
        if not untried:
            break
        start, end = span = max(untried, key=lambda span: span[1] - span[0])
        tried.add(span)
        before = [word for word in words if word.start_ms + word.end_ms < 2 * start]
        after = [word for word in words if word.start_ms + word.end_ms > 2 * end]
        heard = hear(span)
        possible = len(heard) * _FASTEST_WORD_MS <= end - start
        if possible and len(again := [*before, *heard, *after]) > len(words):
            words = again
    return words


def omissions(words: list[Word], voiced: list[Span], duration_ms: int) -> list[Span]:
    written = merged(
        (start, end)
        for start, end, text in words
        if end - start <= _SLOWEST_WORD_MS + _SLOWEST_LETTER_MS * columns(text)
    )
    found = []
    for start, end in between(written, 0, duration_ms):
        if end - start < _FEWEST_VOICED_MS:
            continue
        voice = within(voiced, start + _WORD_ERROR_MS, end - _WORD_ERROR_MS)
        for first, last in merged((a - _RUN_UP_MS, b + _RUN_UP_MS) for a, b in voice):
            if sum(b - a for a, b in within(voice, first, last)) >= _FEWEST_VOICED_MS:
                found.append((max(first, start), min(last, end, first + _LONGEST_MS)))
    return found
