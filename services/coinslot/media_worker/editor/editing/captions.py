"""Caption lines: made from words, and moved to where they fall after the cuts."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from coinslot.media_worker.editor.editing.timeline import Span, Timeline, Word

MAX_LINE_COLUMNS = 42
_MAX_LINE_MS = 5000
_PAUSE_MS = 600
# A line that a cut leaves shorter than this was meant to be removed.
_SLIVER_MS = 100


class Caption(NamedTuple):
    start_ms: int
    end_ms: int
    text: str


def ends_sentence(text: str) -> bool:
    return text.rstrip("\"')”»").endswith((".", "?", "!", "…", "。", "\uff1f", "\uff01", "؟", "।"))


def lines(words: Sequence[Word], takes: Iterable[Span] = ()) -> Iterator[Caption]:
    """Group words into lines. A cut retake gets its own lines, which follow its cut."""
    edges = sorted((edge for take in takes for edge in take), reverse=True)
    line: list[Word] = []
    for word in words:
        crossed = False
        while edges and edges[-1] <= word.start_ms:
            crossed = True
            edges.pop()
        if line and (crossed or _is_full(line, word)):
            yield _joined(line)
            line = []
        line.append(word)
    if line:
        yield _joined(line)


def _is_full(line: Sequence[Word], following: Word) -> bool:
    text = _joined([*line, following]).text
    columns = sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)
    return (
        ends_sentence(line[-1].text)
        or columns > MAX_LINE_COLUMNS
        or following.start_ms - line[-1].end_ms >= _PAUSE_MS
        or following.end_ms - line[0].start_ms > _MAX_LINE_MS
    )


def _joined(line: Sequence[Word]) -> Caption:
    # A word carries the space before it, if its script has spaces.
    return Caption(line[0].start_ms, line[-1].end_ms, "".join(w.text for w in line).strip())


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
