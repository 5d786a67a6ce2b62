"""The two ways to turn a few minutes of sound into words: here, or at an endpoint."""

import asyncio
import io
import unicodedata
import wave
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from coinslot.media_worker.editor.editing.sentences import is_unspaced
from coinslot.media_worker.editor.editing.timeline import Span, Word, merged
from coinslot.media_worker.editor.speech.endpoint import proxy_for
from coinslot.media_worker.editor.speech.loudness import RATE, Samples
from coinslot.media_worker.editor.speech.request import Endpoint, Model

# If Whisper is conditioned on its earlier text, one misheard passage repeats in all later ones.
WHISPER_OPTIONS = {"word_timestamps": True, "condition_on_previous_text": False}
# Whisper imagines words in a long silence, so it hears only the two ends of one.
_LONG_SILENCE_MS, _HEARD_SILENCE_MS = 2000, 400
# A mean log probability. Below it, Whisper is making a sentence out of a mumble.
_SURE = -0.85
_MAX_REPLY_BYTES = 32 * 1024 * 1024
_ENDPOINT_TIMEOUT_SECONDS = 300
# OpenAI answers with a name, which it would not take back as a code. These have fillers listed.
_LANGUAGE_CODES = {
    "chinese": "zh",
    "dutch": "nl",
    "english": "en",
    "french": "fr",
    "german": "de",
    "italian": "it",
    "japanese": "ja",
    "portuguese": "pt",
    "russian": "ru",
    "spanish": "es",
}


@dataclass(frozen=True)
class Excerpt:
    samples: Samples
    # Where there is a voice, in milliseconds from the first sample.
    voiced: list[Span]
    # Empty to detect it.
    language: str
    # Text whose style the transcript should follow.
    prompt: str = ""
    # Leave out what is only a guess, where the recogniser can tell.
    only_if_sure: bool = False


class Recogniser(Protocol):
    def recognise(
        self, excerpt: Excerpt, reached: Callable[[float], object]
    ) -> tuple[str, list[Word]]:
        """The language and the words. `reached` takes seconds."""


class Whisper:
    def __init__(self, model: Model) -> None:
        from faster_whisper import WhisperModel

        from coinslot.media_worker.editor.speech.conversion import converted

        folder = converted(model.name, model.cache)
        self._model = WhisperModel(
            str(folder), device="cpu", compute_type="int8", cpu_threads=model.threads
        )

    def recognise(
        self, excerpt: Excerpt, reached: Callable[[float], object]
    ) -> tuple[str, list[Word]]:
        from faster_whisper import transcribe

        # faster-whisper's own `vad_filter` does the same, but would run the detector again.
        if not (chunks := _chunks(excerpt)):
            return excerpt.language, []
        audio = np.concatenate([excerpt.samples[c["start"] : c["end"]] for c in chunks])
        segments, about = self._model.transcribe(
            audio.astype(np.float32) / 32768,
            excerpt.language or None,
            # An `initial_prompt` would hold for the first 30 seconds only.
            hotwords=excerpt.prompt or None,
            # At higher temperatures it tries again, with wilder guesses.
            **WHISPER_OPTIONS | ({"temperature": 0} if excerpt.only_if_sure else {}),
        )
        words = []
        for segment in transcribe.restore_speech_timestamps(segments, chunks, RATE):
            if segment.avg_logprob >= _SURE or not excerpt.only_if_sure:
                words += [_word(word.start, word.end, word.word) for word in segment.words]
            reached(segment.end)
        return about.language, words


def _chunks(excerpt: Excerpt) -> list[dict[str, int]]:
    """The ranges of samples that are left without the long silences."""
    joined = merged((start, end + _LONG_SILENCE_MS) for start, end in excerpt.voiced)
    return [
        {
            "start": max(start - _HEARD_SILENCE_MS, 0) * RATE // 1000,
            "end": min(
                (end - _LONG_SILENCE_MS + _HEARD_SILENCE_MS) * RATE // 1000, len(excerpt.samples)
            ),
        }
        for start, end in joined
    ]


class Remote:
    """`POST /audio/transcriptions`, as OpenAI defines it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    def recognise(
        self, excerpt: Excerpt, reached: Callable[[float], object]
    ) -> tuple[str, list[Word]]:
        reply = asyncio.run(self._post(excerpt))
        found = reply.get("words") or [
            word for segment in reply.get("segments") or () for word in segment.get("words") or ()
        ]
        if not found and reply["text"].strip():
            raise ValueError("The endpoint gave no word times.")
        texts = _punctuated([word["word"].strip() for word in found], reply["text"])
        words = [_word(w["start"], w["end"], text) for w, text in zip(found, texts, strict=True)]
        detected = (reply.get("language") or "").lower()
        code = detected if len(detected) <= 3 else _LANGUAGE_CODES.get(detected, "")
        return excerpt.language or code, words

    async def _post(self, excerpt: Excerpt) -> Any:
        import aiohttp

        from coinslot.chassis.http import HttpClient

        sound = io.BytesIO()
        with wave.open(sound, "wb") as file:
            file.setparams((1, 2, RATE, 0, "NONE", ""))
            file.writeframes(excerpt.samples.tobytes())
        sound.seek(0)
        form = aiohttp.FormData({"model": self._endpoint.model, "response_format": "verbose_json"})
        form.add_field("timestamp_granularities[]", "word")
        for name, value in (("language", excerpt.language), ("prompt", excerpt.prompt)):
            if value:
                form.add_field(name, value)
        form.add_field("file", sound, filename="speech.wav", content_type="audio/wav")
        key, url = self._endpoint.api_key, f"{self._endpoint.url.rstrip('/')}/audio/transcriptions"
        async with HttpClient(
            "The transcription endpoint",
            _ENDPOINT_TIMEOUT_SECONDS,
            max_reply_bytes=_MAX_REPLY_BYTES,
        ) as http:
            # Not among the client's own headers, which aiohttp shows to a proxy too.
            headers = {"Authorization": f"Bearer {key}"} if key else {}
            reply = await http.request(
                "POST", url, data=form, headers=headers, proxy=proxy_for(url), allow_redirects=True
            )
        if reply.status >= 400 or (transcript := reply.json()) is None:
            raise ValueError(f"The endpoint answered {reply.status}, with no transcript.")
        return transcript


def _punctuated(words: list[str], text: str) -> list[str]:
    """An endpoint's words are bare. Their spaces and punctuation are in its running text."""
    result, position = [], 0
    for word in words:
        start = text.find(word, position, position + len(word) + 20)
        if start < 0 or not word:
            result.append(word if is_unspaced(word[:1]) else f" {word}")
            continue
        end = start + len(word)
        while end < len(text) and unicodedata.category(text[end]).startswith("P"):
            end += 1
        result.append(text[position:end] if position else f" {text[:end].lstrip()}")
        position = end
    return result


def _word(start_seconds: float, end_seconds: float, text: str) -> Word:
    # PostgreSQL can't store NUL.
    return Word(round(start_seconds * 1000), round(end_seconds * 1000), text.replace("\0", ""))
