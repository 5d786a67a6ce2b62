"""Caption lines: made from words, and moved to where they fall after the cuts."""

import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, groupby
from typing import NamedTuple

from coinslot.media_worker.editor.editing.sentences import continues_word, ends_sentence, leads_on
from coinslot.media_worker.editor.editing.timeline import Span, Timeline, Word, between

MAX_LINE_COLUMNS = 42
MIN_LINE_MS = 800
_MAX_LINE_MS = 5000
_PAUSE_MS = 600
# A line that a cut leaves shorter than this was meant to be removed.
_SLIVER_MS = 100

# The breaks with the least total cost are chosen. A break between sentences costs nothing.
_BREAK_AT_COMMA, _BREAK_BETWEEN_WORDS, _BREAK_IN_WORD = 1, 3, 100
_MISSED_BREAK, _TOO_BRIEF = 10, 50


class Caption(NamedTuple):
    start_ms: int
    end_ms: int
    text: str


def columns(text: str) -> int:
    """Its width, in narrow characters."""
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def lines(
    words: Sequence[Word], duration_ms: int, takes: Iterable[Span] = (), cuts: Sequence[Span] = ()
) -> Iterator[Caption]:
    """Group words into lines that stay long enough to read, even after the merged `cuts`.

    Each of the `takes`, which are cut with their words, gets lines of its own.
    """
    edges = sorted(edge for take in takes for edge in take)
    for passed, run in groupby(words, lambda word: bisect_right(edges, word.start_ms)):
        start_ms = edges[passed - 1] if passed else 0
        end_ms = edges[passed] if passed < len(edges) else duration_ms
        yield from _Passage(list(run), end_ms, cuts).lines(start_ms)


def leaves_no_time(words: Sequence[Word], passage: Span, cuts: Sequence[Span]) -> bool:
    """Whether the cuts leave words in a stretch, and too little time for a line."""
    left = between(cuts, *passage)
    starts = partial(bisect_left, words, key=lambda word: word.start_ms)
    return _length_ms(left) < MIN_LINE_MS and any(starts(a) < starts(b) for a, b in left)


class _Passage:
    """Words that no take interrupts. A line is those from index `first` up to `end`."""

    def __init__(self, words: list[Word], end_ms: int, cuts: Sequence[Span]) -> None:
        self._words, self._cuts = words, cuts
        # When a line that ends before this index must be gone.
        self._limits_ms = [*(word.start_ms for word in words), max(end_ms, words[-1].end_ms)]
        self._columns = [0, *accumulate(columns(word.text) for word in words)]
        self._break_costs = [0, *map(self._break_cost, range(1, len(words))), 0]

    def lines(self, free_from_ms: int) -> Iterator[Caption]:
        # For each index, the least cost of the words before it, and where their last line begins.
        best = [(0.0, 0)]
        for end in range(1, len(self._words) + 1):
            options = self._firsts(end)
            best.append(min((best[first][0] + self._cost(first, end), first) for first in options))
        ends = [len(self._words)]
        while first := best[ends[-1]][1]:
            ends.append(first)
        for end in reversed(ends):
            line = self._line(best[end][1], end, free_from_ms)
            free_from_ms = line.end_ms
            yield line

    def _firsts(self, end: int) -> Iterator[int]:
        """Where a line may begin. One word is always a line, however wide or long."""
        words = self._words
        yield end - 1
        for first in range(end - 2, -1, -1):
            spoken = between(self._cuts, words[first].start_ms, words[end - 1].end_ms)
            if self._width(first, end) > MAX_LINE_COLUMNS or _length_ms(spoken) > _MAX_LINE_MS:
                return
            yield first

    def _width(self, first: int, end: int) -> int:
        # A word carries the space before it, if its script has spaces.
        return self._columns[end] - self._columns[first] - self._words[first].text.startswith(" ")

    def _break_cost(self, index: int) -> int:
        before, after = self._words[index - 1 : index + 1]
        if continues_word(self._words, index) or leads_on(self._words, index - 1):
            return _BREAK_IN_WORD
        if ends_sentence(self._words, index - 1) or after.start_ms - before.end_ms >= _PAUSE_MS:
            return 0
        if before.text.endswith("."):
            # An abbreviation, after which a break would read as a full stop.
            return _MISSED_BREAK
        at_comma = before.text.endswith((",", ";", ":", "、", "\uff0c", "،"))
        return _BREAK_AT_COMMA if at_comma else _BREAK_BETWEEN_WORDS

    def _cost(self, first: int, end: int) -> float:
        cost = self._break_costs[end] + _MISSED_BREAK * self._break_costs[first + 1 : end].count(0)
        shown_ms = _length_ms(self._uncut(first, end))
        if shown_ms < MIN_LINE_MS:
            cost += round(_TOO_BRIEF * (2 - shown_ms / MIN_LINE_MS))
        # So that a long sentence is divided evenly.
        return cost + 2 * (1 - self._width(first, end) / MAX_LINE_COLUMNS) ** 2

    def _uncut(self, first: int, end: int) -> list[Span]:
        """The time that the line could be shown for."""
        return between(self._cuts, self._words[first].start_ms, self._limits_ms[end])

    def _line(self, first: int, end: int, free_from_ms: int) -> Caption:
        """A brief line runs on into the pause after it, and if need be begins in the one before."""
        words = self._words[first:end]
        start_ms, end_ms, wanted_ms = words[0].start_ms, words[-1].end_ms, MIN_LINE_MS
        for start, stop in self._uncut(first, end):
            if wanted_ms > 0:
                end_ms = max(end_ms, min(stop, start + wanted_ms))
            wanted_ms -= stop - start
        for start, stop in reversed(between(self._cuts, free_from_ms, start_ms)):
            if wanted_ms > 0:
                start_ms = max(start, stop - wanted_ms)
            wanted_ms -= stop - start
        return Caption(start_ms, end_ms, "".join(word.text for word in words).strip())


def _length_ms(spans: Iterable[Span]) -> int:
    return sum(end - start for start, end in spans)


def retimed(captions: Iterable[Caption], timeline: Timeline) -> Iterator[Caption]:
    for start_ms, end_ms, text in captions:
        start, end = timeline.retime(start_ms), timeline.retime(end_ms)
        if end - start > min(_SLIVER_MS, (end_ms - start_ms) // 2):
            yield Caption(start, end, text)


def tidy(text: str) -> str:
    """Text with one kind of line end, and no blank line or control character."""
    rows = (
        "".join(c for c in " ".join(row.split()) if unicodedata.category(c) != "Cc")
        for row in text.splitlines()
    )
    return "\n".join(row for row in rows if row.strip())
