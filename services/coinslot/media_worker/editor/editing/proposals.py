"""The edits that an analysis proposes for one clip."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from coinslot.media_worker.editor.editing import captions, fillers
from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.modes import AnalysisSettings
from coinslot.media_worker.editor.editing.retakes import Retakes
from coinslot.media_worker.editor.editing.sentences import ends_sentence, key
from coinslot.media_worker.editor.editing.timeline import (
    Edit,
    EditKind,
    Span,
    Word,
    between,
    merged,
    within,
)

_RETAKES = ("false_start", "repeated_take")
# A cut of words stays this far from the words beside it, where the pause allows.
_WORD_MARGIN_MS = 100
# The most of the pause after a filler that goes with it. Longer pauses are left to the pacing.
_FILLER_PAUSE_MS = 500
# A word's times can be off by hundredths of a second, so censoring covers a little more.
_CENSOR_MARGIN_MS = 60


@dataclass(frozen=True)
class Speech:
    """What was heard in a clip."""

    language: str
    words: list[Word]
    # Where there is neither a voice nor any other sound that stands out from the background.
    pauses: list[Span]


def propose(speech: Speech, duration_ms: int, settings: AnalysisSettings) -> list[Edit]:
    return sorted(
        [
            *silences(speech, duration_ms, settings.pacing_level),
            *false_starts(speech.words, settings.false_start_sensitivity),
            *(filler_words(speech) if settings.cut_filler_words else ()),
            *censored(speech.words, duration_ms, settings.censor_words, settings.censor_with),
        ]
    )


def caption_lines(
    speech: Speech, duration_ms: int, settings: AnalysisSettings, edits: Sequence[Edit]
) -> list[Caption]:
    """Lines for the words that the edits leave, and lines of its own for each take that is cut."""
    takes, cuts = list[Span](), list[Span]()
    for start, end, kind, reason, *_ in edits:
        if reason in _RETAKES and end - start >= captions.MIN_LINE_MS:
            takes.append((start, end))
        elif kind is EditKind.CUT:
            cuts.append((start, end))
    words, all_cuts = masked(speech.words, settings.censor_words), merged([*cuts, *takes])
    apart = list[Span]()
    for take in takes:
        passage = (apart[-1][1] if apart else 0, take[0])
        # A lone word before a take has to share a line with what follows the take.
        (cuts if captions.leaves_no_time(words, passage, all_cuts) else apart).append(take)
    cuts = merged(cuts)
    # A filler or a short stumble would be gone before it could be read.
    words = [w for w in words if within(cuts, w.start_ms, w.end_ms) != [(w.start_ms, w.end_ms)]]
    return list(captions.lines(words, duration_ms, apart, cuts))


def silences(speech: Speech, duration_ms: int, pacing_level: int) -> Iterator[Edit]:
    """Cut only pauses without words. A clip with no speech at all is left whole."""
    if not pacing_level or not speech.words:
        return
    shortest_ms = _by_level(pacing_level, 2000, 300, curve=2)
    breath_ms = round(_by_level(pacing_level, 400, 100, curve=3))
    spoken = merged((word.start_ms, word.end_ms) for word in speech.words)
    for pause in speech.pauses:
        for start, end in between(spoken, *pause):
            if end - start >= shortest_ms:
                first = start + breath_ms if start > 0 else 0
                last = end - breath_ms if end < duration_ms else duration_ms
                yield Edit(first, last, EditKind.CUT, "silence")


def false_starts(words: Sequence[Word], sensitivity: int) -> Iterator[Edit]:
    """Words that are said again at once. The last take is the one that stays."""
    for start, again in Retakes(words, sensitivity) if sensitivity else ():
        reason = "repeated_take" if ends_sentence(words, again - 1) else "false_start"
        yield Edit(*_span_of(words, start, again), EditKind.CUT, reason)


def filler_words(speech: Speech) -> Iterator[Edit]:
    for index in fillers.among(speech.words, speech.language):
        start_ms, end_ms = _span_of(speech.words, index, index + 1)
        end_ms = min(end_ms, speech.words[index].end_ms + _FILLER_PAUSE_MS)
        yield Edit(start_ms, end_ms, EditKind.CUT, "filler")


def _span_of(words: Sequence[Word], first: int, end: int) -> Span:
    """Some words and the pause after them. Each edge is clear of the words that stay."""
    start_ms, end_ms = words[first].start_ms, words[end - 1].end_ms
    before_ms = words[first - 1].end_ms if first else 0
    after_ms = words[end].start_ms if end < len(words) else end_ms
    start_ms = max((before_ms + start_ms) // 2, start_ms - _WORD_MARGIN_MS)
    return start_ms, max((end_ms + after_ms) // 2, after_ms - _WORD_MARGIN_MS, start_ms + 1)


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
    for phrase in filter(None, map(key, phrases)):
        wanted[phrase[0]].add(phrase)
    keys = [key(word.text) for word in words]
    found = []
    for first, opening in enumerate(keys):
        candidates, spelled, end = wanted[opening[:1]], "", first
        while candidates and end < len(keys):
            spelled, end = spelled + keys[end], end + 1
            if spelled in candidates:
                found.append((first, end))
            candidates = {c for c in candidates if c.startswith(spelled) and c != spelled}
    return merged(found)


def _by_level(level: int, at_1: float, at_100: float, curve: int) -> float:
    """The higher the `curve`, the sooner it nears `at_100`."""
    return at_100 + (at_1 - at_100) * ((100 - level) / 99) ** curve
