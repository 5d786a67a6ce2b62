"""The edits that an analysis proposes for one clip."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher

from coinslot.media_worker.editor.editing.captions import ends_sentence
from coinslot.media_worker.editor.editing.modes import AnalysisSettings
from coinslot.media_worker.editor.editing.timeline import (
    Edit,
    EditKind,
    Span,
    Word,
    between,
    merged,
)

RETAKES = ("false_start", "repeated_take")

_TAKE_PAUSE_MS = 400
_MAX_RETAKE_WAIT_MS = 10_000
_MAX_TAKE_WORDS = 40
# A word's times can be off by hundredths of a second, so censoring covers a little more.
_CENSOR_MARGIN_MS = 60


@dataclass(frozen=True)
class Speech:
    """What was heard in a clip."""

    language: str
    words: list[Word]
    quiet: list[Span]


def propose(speech: Speech, duration_ms: int, settings: AnalysisSettings) -> list[Edit]:
    return sorted(
        [
            *silences(speech, duration_ms, settings.pacing_level),
            *false_starts(speech.words, settings.false_start_sensitivity),
            *censored(speech.words, duration_ms, settings.censor_words, settings.censor_with),
        ]
    )


def silences(speech: Speech, duration_ms: int, pacing_level: int) -> Iterator[Edit]:
    """Cut only quiet spans without words. A clip with no speech at all is left whole."""
    if not pacing_level or not speech.words:
        return
    shortest_ms = _by_level(pacing_level, 2000, 300)
    breath_ms = round(_by_level(pacing_level, 400, 100))
    spoken = merged((word.start_ms, word.end_ms) for word in speech.words)
    for quiet in speech.quiet:
        for start, end in between(spoken, *quiet):
            if end - start >= shortest_ms:
                first = start + breath_ms if start > 0 else 0
                last = end - breath_ms if end < duration_ms else duration_ms
                yield Edit(first, last, EditKind.CUT, "silence")


def false_starts(words: Sequence[Word], sensitivity: int) -> Iterator[Edit]:
    """Words that are said again at once. The last take is the one that stays."""
    if not sensitivity:
        return
    keys = [_key(word.text) for word in words]
    fewest_words = round(_by_level(sensitivity, 4, 1))
    likeness = _by_level(sensitivity, 1, 0.7)
    start = 0
    while start < len(words):
        again = _retake(words, keys, start, fewest_words, likeness)
        if again is None:
            start += 1
            continue
        reason = "repeated_take" if ends_sentence(words[again - 1].text) else "false_start"
        # Each edge is a little way into the pause beside it, clear of the words that stay.
        before_ms = words[start - 1].end_ms if start else 0
        first = max((before_ms + words[start].start_ms) // 2, words[start].start_ms - 100)
        last = max((words[again - 1].end_ms + words[again].start_ms) // 2, first + 1)
        yield Edit(first, max(last, words[again].start_ms - 100), EditKind.CUT, reason)
        start = again


def _retake(
    words: Sequence[Word], keys: Sequence[str], start: int, fewest_words: int, likeness: float
) -> int | None:
    """Where the speaker begins again what they began at `start`."""
    for again in range(start + fewest_words, min(start + _MAX_TAKE_WORDS + 1, len(words))):
        if keys[again] != keys[start] or not keys[start]:
            continue
        if words[again].start_ms - words[again - 1].end_ms > _MAX_RETAKE_WAIT_MS:
            return None
        take, retake = keys[start:again], keys[again : 2 * again - start]
        # "Do it. Do it well" restarts; in "I like it. It works" two sentences merely meet.
        if ends_sentence(words[again - 1].text) and not _opens_phrase(words, start):
            continue
        if take == retake:
            return again
        # Inside a phrase, a near match is rhetoric: "of the people, by the people".
        whole_phrase = _opens_phrase(words, start) and _opens_phrase(words, again)
        if whole_phrase and SequenceMatcher(None, take, retake).ratio() >= likeness:
            return again
    return None


def _opens_phrase(words: Sequence[Word], index: int) -> bool:
    return (
        index == 0
        or ends_sentence(words[index - 1].text)
        or words[index].start_ms - words[index - 1].end_ms >= _TAKE_PAUSE_MS
    )


def censored(
    words: Sequence[Word], duration_ms: int, phrases: Sequence[str], kind: EditKind
) -> Iterator[Edit]:
    for first, end in _matches(words, phrases):
        start_ms = max(words[first].start_ms - _CENSOR_MARGIN_MS, 0)
        end_ms = min(words[end - 1].end_ms + _CENSOR_MARGIN_MS, duration_ms)
        yield Edit(start_ms, end_ms, kind, "censored")


def masked(words: Sequence[Word], phrases: Sequence[str]) -> list[Word]:
    """The words as captions show them: what can't be heard can't be read either."""
    shown = list(words)
    for first, end in _matches(words, phrases):
        for index in range(first, end):
            stars = "".join("*" if c.isalnum() else c for c in words[index].text)
            shown[index] = words[index]._replace(text=stars)
    return shown


def _matches(words: Sequence[Word], phrases: Sequence[str]) -> list[Span]:
    """Find runs of whole words that spell a phrase, however the recogniser divided it."""
    wanted = defaultdict[str, set[str]](set)
    for phrase in filter(None, map(_key, phrases)):
        wanted[phrase[0]].add(phrase)
    keys = [_key(word.text) for word in words]
    found = []
    for first, key in enumerate(keys):
        candidates, spelled, end = wanted[key[:1]], "", first
        while candidates and end < len(keys):
            spelled, end = spelled + keys[end], end + 1
            if spelled in candidates:
                found.append((first, end))
            candidates = {c for c in candidates if c.startswith(spelled) and c != spelled}
    return merged(found)


def _key(text: str) -> str:
    """Letters, their marks and digits, in one case."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    return "".join(c for c in folded if unicodedata.category(c)[0] in "LMN")


def _by_level(level: int, at_1: float, at_100: float) -> float:
    return at_1 + (at_100 - at_1) * (level - 1) / 99
