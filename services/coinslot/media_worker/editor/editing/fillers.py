"""Hesitations such as "um". Words that also have a meaning, such as "like", are not among them."""

import re
from collections.abc import Sequence

from coinslot.media_worker.editor.editing.sentences import continues_word, key
from coinslot.media_worker.editor.editing.timeline import Word

_IN_ANY_LANGUAGE = "uh+m*|umm+|ehm+|hm+|mmm+"
# "Um" is a word in German and Portuguese, and "er" in German, Dutch and Danish.
_BY_LANGUAGE = {
    "de": "äh+m*|öh+m*",
    "en": "um|erm*|ah+",
    "es": "eh+|em+",
    "fr": "h?euh+|hum+",
    "it": "eh+",
    "ja": "えー+と?|ええと|えっと|あのー+",
    "nl": "eh+|euh+m*",
    "pt": "ahn+|hã+|hum+",
    "ru": "э+м*",
    "zh": "呃+|嗯+",
}
# Whisper leaves hesitations out, unless the text that it is told came before has some.
PROMPTS = {
    "de": "Ähm, also, ich, äh, weiß nicht. Äh, das ist, ähm, schwer.",
    "en": "Um, well, I was, uh, not sure. Uh, it is, um, hard to say.",
    "es": "Eh, bueno, yo, em, no sé. Em, es, eh, difícil.",
    "fr": "Euh, alors, je, euh, ne sais pas. Hum, c'est, euh, difficile.",
    "it": "Ehm, allora, io, eh, non so. Ehm, è, ehm, difficile.",
    "ja": "えーと、それは、あのー、難しいです。えー、そうですね。",
    "nl": "Eh, nou, ik, ehm, weet het niet. Ehm, het is, eh, lastig.",
    "pt": "Ahn, bem, eu, hum, não sei. Hum, é, ahn, difícil.",
    "ru": "Эм, ну, я, ээ, не знаю. Ээ, это, эм, сложно.",
    "zh": "呃、这个、嗯、我不知道。嗯、这个、呃、很难说。",
}


def among(words: Sequence[Word], language: str) -> list[int]:
    """The indexes of the fillers."""
    filler = re.compile("|".join(filter(None, (_IN_ANY_LANGUAGE, _BY_LANGUAGE.get(language)))))
    return [
        index
        for index, word in enumerate(words)
        if filler.fullmatch(key(word.text))
        # Not "the ER", nor any piece of "uh-huh".
        and not (word.text.isupper() and len(key(word.text)) > 1)
        and "-" not in word.text.rstrip("-")
        and not (continues_word(words, index) or continues_word(words, index + 1))
    ]
