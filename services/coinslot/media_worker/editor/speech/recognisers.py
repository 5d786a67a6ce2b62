"""The two ways to turn a few minutes of sound into words: here, or at an endpoint."""

import asyncio
import io
import unicodedata
import wave
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from coinslot.media_worker.editor.editing.timeline import Word
from coinslot.media_worker.editor.speech.loudness import RATE, Samples
from coinslot.media_worker.editor.speech.request import Endpoint, Model

# If Whisper is conditioned on its earlier text, one misheard passage repeats in all later ones.
WHISPER_OPTIONS = {"word_timestamps": True, "vad_filter": True, "condition_on_previous_text": False}
_MAX_REPLY_BYTES = 32 * 1024 * 1024
_ENDPOINT_TIMEOUT_SECONDS = 300
_UNSPACED_SCRIPTS = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "MYANMAR", "KHMER")


class Recogniser(Protocol):
    def recognise(
        self, samples: Samples, language: str, reached: Callable[[float], object]
    ) -> tuple[str, list[Word]]:
        """The language and the words. An empty `language` is detected. `reached` takes seconds."""


class Whisper:
    def __init__(self, model: Model) -> None:
        from faster_whisper import WhisperModel

        from coinslot.media_worker.editor.speech.conversion import converted

        folder = converted(model.name, model.cache)
        self._model = WhisperModel(
            str(folder), device="cpu", compute_type="int8", cpu_threads=model.threads
        )

    def recognise(
        self, samples: Samples, language: str, reached: Callable[[float], object]
    ) -> tuple[str, list[Word]]:
        audio = samples.astype(np.float32) / 32768
        segments, about = self._model.transcribe(audio, language or None, **WHISPER_OPTIONS)
        words = []
        for segment in segments:
            words += [_word(word.start, word.end, word.word) for word in segment.words]
            reached(segment.end)
        return about.language, words


class Remote:
    """`POST /audio/transcriptions`, as OpenAI defines it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    def recognise(
        self, samples: Samples, language: str, reached: Callable[[float], object]
    ) -> tuple[str, list[Word]]:
        reply = asyncio.run(self._post(samples, language))
        found = reply.get("words") or [
            word for segment in reply.get("segments") or () for word in segment.get("words") or ()
        ]
        if not found and reply["text"].strip():
            raise ValueError("The endpoint gave no word times.")
        texts = _punctuated([word["word"].strip() for word in found], reply["text"])
        words = [_word(w["start"], w["end"], text) for w, text in zip(found, texts, strict=True)]
        # OpenAI answers with a name, such as "english", which it would not take back as a code.
        detected = reply.get("language") or ""
        return language or (detected if len(detected) <= 3 else ""), words

    async def _post(self, samples: Samples, language: str) -> Any:
        import aiohttp

        from coinslot.chassis.http import HttpClient

        sound = io.BytesIO()
        with wave.open(sound, "wb") as file:
            file.setparams((1, 2, RATE, 0, "NONE", ""))
            file.writeframes(samples.tobytes())
        sound.seek(0)
        form = aiohttp.FormData({"model": self._endpoint.model, "response_format": "verbose_json"})
        form.add_field("timestamp_granularities[]", "word")
        if language:
            form.add_field("language", language)
        form.add_field("file", sound, filename="speech.wav", content_type="audio/wav")
        key = self._endpoint.api_key
        async with HttpClient(
            "The transcription endpoint",
            _ENDPOINT_TIMEOUT_SECONDS,
            headers={"Authorization": f"Bearer {key}"} if key else {},
            max_reply_bytes=_MAX_REPLY_BYTES,
        ) as http:
            url = f"{self._endpoint.url.rstrip('/')}/audio/transcriptions"
            reply = await http.request("POST", url, data=form, allow_redirects=True)
        if reply.status >= 400 or (transcript := reply.json()) is None:
            raise ValueError(f"The endpoint answered {reply.status}, with no transcript.")
        return transcript


def _punctuated(words: list[str], text: str) -> list[str]:
    """An endpoint's words are bare. Their spaces and punctuation are in its running text."""
    result, position = [], 0
    for word in words:
        start = text.find(word, position, position + len(word) + 20)
        if start < 0 or not word:
            unspaced = unicodedata.name(word[:1] or " ", "").startswith(_UNSPACED_SCRIPTS)
            result.append(word if unspaced else f" {word}")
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
