"""Where a recording has a voice and where it pauses, from voice detection and loudness together.

The detector ignores hum, music and typing, and hears a quiet speaker. Loudness keeps what the
detector misses: the soft edges of speech, laughter, and music that is not just a background.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from coinslot.media_worker.editor.editing.timeline import Span, Word, between, merged, within
from coinslot.media_worker.editor.speech.loudness import STEP, STEP_MS, Levels, Samples

# For each step, how likely it is to have a voice.
Chances = NDArray[np.float32]

_DETECTOR_FRAME = 512
_PASSAGE_MS, _ORDINARY_DB, _MOST_GAIN_DB = 1000, -30, 25
# Whisper hears what is surely a voice, but whatever may be one is safe from a cut.
_SURELY_VOICE, _MAYBE_VOICE, _MAYBE_VOICE_IF_LOUD = 0.5, 0.2, 0.1
# A shorter sound is a click or a beat.
_SHORTEST_SOUND_MS = 100
_SHORTEST_PAUSE_MS = 120
# A sound without a voice is kept if it stands out for most of this time.
_SUSTAINED_MS = 400
# How much of the speech on each side of a gap shows what the background is.
_NEARBY_SPEECH_MS = 3000
_ABOVE_BACKGROUND_DB, _BELOW_VOICE_DB = 5, 3
# No word has a gap this long inside it.
_BETWEEN_WORDS_MS = 300
_WORD_EDGE_MS = 200


def voice_chances(samples: Samples, levels: Levels) -> Chances:
    """By the Silero detector that faster-whisper brings."""
    # Silence or a steady tone needs no detector, which is slow to load.
    if np.count_nonzero(levels > np.median(levels) + 1) * STEP_MS < _SHORTEST_SOUND_MS:
        return np.zeros_like(levels)
    from faster_whisper import vad

    audio = samples[: len(levels) * STEP] * np.repeat(_gains(levels) / 32768, STEP)
    audio = np.pad(audio, (0, -len(audio) % _DETECTOR_FRAME))
    by_frame: Chances = vad.get_vad_model()(audio).ravel()
    return by_frame[np.arange(len(levels)) * STEP // _DETECTOR_FRAME]


def _gains(levels: Levels) -> NDArray[np.float32]:
    """Factors that raise each soft passage to an ordinary level, at which the detector is best."""
    reach = _PASSAGE_MS // STEP_MS
    peaks = sliding_window_view(np.pad(levels, reach // 2, "edge"), reach + 1).max(axis=1)
    return np.asarray(10 ** (np.clip(_ORDINARY_DB - peaks, 0, _MOST_GAIN_DB) / 20), np.float32)


def voiced(chances: Chances) -> list[Span]:
    return _spans(chances >= _SURELY_VOICE)


def find(levels: Levels, chances: Chances, words: list[Word], duration_ms: int) -> list[Span]:
    """The pauses. A recording in which nobody speaks has none."""
    voice = voiced(chances)
    speech = voice or merged((word.start_ms, word.end_ms) for word in words)
    is_speech = np.zeros(len(levels), bool)
    for span in speech:
        is_speech[_steps(*span)] = True
    if not is_speech.any():
        return []
    steps, spoken = np.flatnonzero(is_speech), levels[is_speech]
    nearby = _NEARBY_SPEECH_MS // STEP_MS
    sounds = list(voice)
    for start, end in between(voice, 0, len(levels) * STEP_MS):
        at = int(np.searchsorted(steps, start // STEP_MS))
        # The quieter side decides, so a soft speaker is not measured against a loud one.
        sides = spoken[max(at - nearby, 0) : at], spoken[at : at + nearby]
        threshold = min(_standing_out(side) for side in sides if len(side))
        gap = _steps(start, end)
        found = _sounds(levels[gap] > threshold, chances[gap])
        sounds += [(start + first, start + last) for first, last in found]
    # The sound may end before the picture does.
    gaps = between(merged(sounds), 0, duration_ms)
    return [(start, end) for start, end in gaps if end - start >= _SHORTEST_PAUSE_MS]


def _standing_out(spoken: Levels) -> float:
    """The level above which a sound is more than background, which shows between syllables."""
    background, voice = np.percentile(spoken, (10, 90))
    return float(min(background + _ABOVE_BACKGROUND_DB, voice - _BELOW_VOICE_DB))


def _sounds(loud: NDArray[np.bool_], chances: Chances) -> list[Span]:
    width = _SUSTAINED_MS // STEP_MS
    share = np.convolve(loud, np.ones(width) / width)[width // 2 :][: len(loud)]
    return _spans((share > 0.5) | (chances >= np.where(loud, _MAYBE_VOICE_IF_LOUD, _MAYBE_VOICE)))


def _steps(start_ms: int, end_ms: int) -> slice:
    return slice(start_ms // STEP_MS, end_ms // STEP_MS)


def _spans(steps: NDArray[np.bool_]) -> list[Span]:
    edges = np.flatnonzero(np.diff(steps, prepend=False, append=False)) * STEP_MS
    return [(a, b) for a, b in edges.reshape(-1, 2).tolist() if b - a >= _SHORTEST_SOUND_MS]


def fitted(words: list[Word], pauses: list[Span], duration_ms: int) -> list[Word]:
    """Put words in order inside the clip, and fit each to the sound that it most overlaps.

    Whisper stretches words over pauses. A word that lies wholly in a pause keeps its times.
    """
    pauses = [(start, end) for start, end in pauses if end - start >= _BETWEEN_WORDS_MS]
    result: list[Word] = []
    for index, (start, end, text) in enumerate(words):
        sounds = between(pauses, start, end) or [(start, end)]
        start, end = max(sounds, key=lambda span: span[1] - span[0])
        # Whisper also misses the soft edges of the words beside a pause.
        start = max((at for _, at in within(pauses, start - _WORD_EDGE_MS, start)), default=start)
        following_ms = words[index + 1].start_ms if index + 1 < len(words) else duration_ms
        if following_ms > end:
            end = min((at for at, _ in within(pauses, end, end + _WORD_EDGE_MS)), default=end)
        start = min(max(start, result[-1].end_ms if result else 0), duration_ms - 1)
        result.append(Word(start, min(max(end, start + STEP_MS), duration_ms), text))
    return result
