"""Where a transcript's words and sentences end."""

import re
import unicodedata
from collections.abc import Sequence

from coinslot.media_worker.editor.editing.timeline import Word

_UNSPACED_SCRIPTS = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "MYANMAR", "KHMER")
_QUOTES = "\"'()“”«»「」"
_STOPS = ("?", "!", "…", "。", "\uff1f", "\uff01", "؟", "।")
# Abbreviations that come before what they belong to, and so never end a sentence.
_LEADING = """
    mr mrs ms mx dr prof rev hon gen gov sen rep capt col lt sgt mt vs cf e.g i.e
    sr sra srta dra mme mlle sig dott hr fr nr bzw z.b
"""
# Abbreviations that may also end one. So may initials, such as "J.", "a.m." and "U.S.".
_ANYWHERE = "st ave rd blvd jr inc ltd co corp dept etc approx vol fig ft oz lb lbs ph.d usw"
_INITIALS = re.compile(r"(?:[^\W\d_]\.)+")
# After those, a capital may only begin a name. These words begin a sentence.
_OPENERS = """
    a after an and but he here how i if in it my next now our she so that the then there they this
    we what when why you
"""


def key(text: str) -> str:
    """Letters, their marks and digits, in one case."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    return "".join(c for c in folded if unicodedata.category(c)[0] in "LMN")


def is_unspaced(text: str) -> bool:
    """Whether any of it is in a script that puts no spaces between words."""
    return any(unicodedata.name(c, "").startswith(_UNSPACED_SCRIPTS) for c in text)


def continues_word(words: Sequence[Word], index: int) -> bool:
    """Whisper gives "a.m.", "3.5" and "uh-huh" in pieces, of which only the first has a space."""
    if not 0 < index < len(words) or words[index].text[:1].isspace():
        return False
    return not is_unspaced(words[index - 1].text + words[index].text)


def ends_sentence(words: Sequence[Word], index: int) -> bool:
    if continues_word(words, index + 1):
        return False
    text = _whole_word(words, index)
    if not text.endswith("."):
        return text.endswith(_STOPS)
    if index + 1 == len(words):
        return True
    following, stem = words[index + 1].text.strip().lstrip(_QUOTES), text[:-1].casefold()
    if following[:1].islower() or leads_on(words, index):
        return False
    if stem in _ANYWHERE.split() or (_INITIALS.fullmatch(text) and not is_unspaced(text)):
        return re.split(r"\W", following.casefold())[0] in _OPENERS.split()
    # "No. 5"
    return not (stem == "no" and following[:1].isdigit())


def leads_on(words: Sequence[Word], index: int) -> bool:
    """Whether it is an abbreviation, such as "Mrs.", that belongs to the next word."""
    text = _whole_word(words, index).casefold()
    return text.endswith(".") and text[:-1] in _LEADING.split()


def _whole_word(words: Sequence[Word], last: int) -> str:
    first = last
    while continues_word(words, first):
        first -= 1
    return "".join(word.text for word in words[first : last + 1]).strip().strip(_QUOTES)
