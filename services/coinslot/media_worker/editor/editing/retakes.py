"""Tells words that are said again, to replace them, from words that only resemble each other."""

import unicodedata
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher

from coinslot.media_worker.editor.editing.sentences import ends_sentence, key
from coinslot.media_worker.editor.editing.timeline import Word

_TAKE_PAUSE_MS = 400
_MAX_RETAKE_WAIT_MS = 10_000
_MAX_TAKE_WORDS = 40
# From this sensitivity, a finished sentence that is said again with a change is a correction.
_CORRECTIONS_FROM = 90
# Takes that differ only in these words say the same.
_INCIDENTAL = "a actually ah an and er hmm just oh ok okay really so the uh um very well yeah"
_NEXT_STEP = "after and finally last lastly next now then"
_APOLOGIES = ("sorry", "oops", "whoops", "pardon", "perdón", "entschuldigung")
_CONTRACTIONS = (
    *(("can't", "cannot"), ("won't", "willnot"), ("n't", "not"), ("let's", "letus")),
    *(("'re", "are"), ("'m", "am"), ("'ll", "will"), ("'ve", "have"), ("'s", "is")),
    *(("gonna", "goingto"), ("wanna", "wantto")),
)


class Retakes:
    """A take is the words from index `start` up to `again`, where the speaker begins anew."""

    def __init__(self, words: Sequence[Word], sensitivity: int) -> None:
        self._words, self._sensitivity = words, sensitivity
        self._keys = [key(word.text) for word in words]
        share = (sensitivity - 1) / 99
        self._fewest_words, self._likeness = round(4 - 3 * share), 1 - 0.3 * share

    def __iter__(self) -> Iterator[tuple[int, int]]:
        start = 0
        while start < len(self._words):
            if again := self._again(start):
                yield start, again
            start = again or start + 1

    def _again(self, start: int) -> int | None:
        words, keys = self._words, self._keys
        last = min(start + _MAX_TAKE_WORDS, len(words) - 1)
        for again in range(start + self._fewest_words, last + 1):
            if keys[again] != keys[start] or not keys[start]:
                continue
            if words[again].start_ms - words[again - 1].end_ms > _MAX_RETAKE_WAIT_MS:
                return None
            # "Do it. Do it well" restarts; in "I like it. It works" two sentences merely meet.
            if self._follows_stop(again) and not self._opens_phrase(start):
                continue
            if keys[start:again] == keys[again : 2 * again - start] or self._is_near(start, again):
                return again
        return None

    def _is_near(self, start: int, again: int) -> bool:
        # Inside a phrase, a near match is rhetoric: "of the people, by the people".
        if not (self._opens_phrase(start) and self._opens_phrase(again)):
            return False
        apologises = self._keys[again - 1] in _APOLOGIES
        take = self._keys[start : again - apologises]
        retake = self._keys[again : again + len(take)]
        if SequenceMatcher(None, take, retake).ratio() < self._likeness:
            return False
        if apologises or self._breaks_off(start, again) or self._is_corrected(start, again):
            return True
        # "Connect the red wire. Connect the black wire." Each says what the other does not.
        return self._says_the_same(start, again)

    def _breaks_off(self, start: int, again: int) -> bool:
        """Whether the take stops short, at a point where the retake goes on."""
        text = self._words[again - 1].text
        if text.endswith(("...", "…", "-", "—")):
            return True
        same_point = 2 * again - start
        return not unicodedata.category(text[-1]).startswith("P") and not any(
            index >= len(self._words) or self._opens_phrase(index)
            for index in (same_point - 1, same_point)
        )

    def _is_corrected(self, start: int, again: int) -> bool:
        """Whether a sentence of the same length replaces the take, and no further step follows."""
        end = 2 * again - start
        return (
            self._sensitivity >= _CORRECTIONS_FROM
            and end <= len(self._words)
            and ends_sentence(self._words, again - 1)
            and ends_sentence(self._words, end - 1)
            and not set(self._keys[end : end + 1]) & {self._keys[start], *_NEXT_STEP.split()}
        )

    def _says_the_same(self, start: int, again: int) -> bool:
        meant, repeated = "".join(map(_meaning, self._words[start:again])), ""
        for word in self._words[again : again + 2 * (again - start)]:
            if (repeated := repeated + _meaning(word)) == meant:
                return True
        return False

    def _follows_stop(self, index: int) -> bool:
        # A retake may be written in lower case, which elsewhere shows an abbreviation.
        before = self._words[max(index - 4, 0) : index]
        opening = self._words[index]._replace(text=self._words[index].text.upper())
        return ends_sentence([*before, opening], len(before) - 1)

    def _opens_phrase(self, index: int) -> bool:
        return (
            index == 0
            or self._follows_stop(index)
            or self._words[index].start_ms - self._words[index - 1].end_ms >= _TAKE_PAUSE_MS
        )


def _meaning(word: Word) -> str:
    text = word.text.replace("\u2019", "'")
    # A capital A may be a name, as in "plan A".
    if key(text) in _INCIDENTAL.split() and text.strip(" .,") != "A":
        return ""
    text = text.casefold()
    for short, long in _CONTRACTIONS:
        text = text.replace(short, long)
    return key(text)
