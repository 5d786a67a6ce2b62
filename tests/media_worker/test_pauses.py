"""The real voice detector on synthesised speech, with a recogniser whose words the test gives."""

import numpy as np
import pytest

from coinslot.media_worker.editor.editing import proposals
from coinslot.media_worker.editor.editing.timeline import Word, merged, within
from coinslot.media_worker.editor.speech.loudness import RATE
from tests.media_worker.pause_scores import SCRIPT, heard, score, synthesised
from tests.media_worker.recordings import NOISES, music, recording, spoken, spread

# Each test runs eSpeak and FFmpeg several times.
pytestmark = pytest.mark.server

PHRASE = "Hold it steady while the glue sets."
OTHER = "That is all for this week."


class Scripted:
    """Gives each of its answers in turn, and then no words."""

    def __init__(self, *answers):
        self.answers, self.excerpts = list(answers), []

    def recognise(self, excerpt, _reached):
        self.excerpts.append(excerpt)
        return "en", self.answers.pop(0) if self.answers else []


def cuts_of(speech, sound, pacing_level):
    return merged(cut[:2] for cut in proposals.silences(speech, len(sound) // 16, pacing_level))


@pytest.mark.parametrize("noise", NOISES)
def test_pauses_are_cut_and_speech_is_not_whatever_the_background(noise, tmp_path):
    sound, spans = synthesised("en-us")
    texts = [item for item in SCRIPT if isinstance(item, str)]
    words = [word for text, span in zip(texts, spans, strict=True) for word in spread(text, span)]
    # As Whisper does, stretch a word over the pause before it.
    words[7] = words[7]._replace(start_ms=words[6].end_ms)
    recogniser = Scripted(words)
    share, speech_seconds = score(recogniser, sound, spans, noise, tmp_path)
    assert share >= 0.8
    assert speech_seconds == 0
    assert len(recogniser.excerpts) == 1


@pytest.mark.parametrize("decibels", [-24, -32])
def test_a_quiet_second_speaker_stays_even_if_no_word_of_hers_is_heard(decibels, tmp_path):
    quiet = spoken(OTHER, "en-us+f3") * 10 ** (decibels / 20)
    sound, (loud, *hers) = recording(spoken(PHRASE), 0.2, quiet, 2, quiet, 0.2, quiet)
    cuts = cuts_of(heard(Scripted(spread(PHRASE, loud)), sound, tmp_path), sound, 100)
    assert not any(within(cuts, *span) for span in hers)
    assert sum(end - start for start, end in cuts) > 1500


def test_music_that_is_no_background_stays_and_so_does_a_clip_without_speech(tmp_path):
    interlude = music(3 * RATE, spoken(PHRASE).std() / 2)
    sound, (first, played, last) = recording(spoken(PHRASE), 2, interlude, 2, spoken(OTHER))
    words = spread(PHRASE, first) + spread(OTHER, last)
    cuts = cuts_of(heard(Scripted(words), sound, tmp_path), sound, 100)
    assert len(cuts) == 2
    assert not within(cuts, *played)
    assert heard(Scripted(), np.pad(interlude, 2 * RATE), tmp_path).pauses == []


@pytest.mark.parametrize("stretched", [False, True])
def test_speech_without_words_is_heard_again_by_itself(stretched, tmp_path):
    sound, (first, second, last) = recording(
        0.5, spoken(PHRASE), 0.6, spoken(PHRASE), 0.6, spoken(OTHER)
    )
    once = spread(PHRASE, first) + spread(OTHER, last)
    again = spread(PHRASE, (600, 600 + second[1] - second[0]))
    if stretched:
        once.insert(7, Word(*second, " Hold"))
    recogniser = Scripted(once, again)
    words = heard(recogniser, sound, tmp_path).words
    assert "".join(word.text for word in words) == f" {PHRASE} {PHRASE} {OTHER}"
    assert (words[7].start_ms, words[13].end_ms) == pytest.approx(second, abs=120)
    _, excerpt = recogniser.excerpts
    assert len(excerpt.samples) / 16 == pytest.approx(second[1] - second[0] + 1200, abs=150)


def test_a_voice_that_gives_no_words_or_a_loop_of_them_is_tried_only_a_few_times(tmp_path):
    sound, spans = recording(*[spoken(OTHER), 0.5] * 10)
    written = [word for span in spans[::2] for word in spread(OTHER, span)]
    recogniser = Scripted(written, spread("no " * 100, (0, 1500)))
    assert len(heard(recogniser, sound, tmp_path).words) == 30
    assert len(recogniser.excerpts) == 1 + 3


def test_fillers_are_asked_for_in_the_language_that_is_spoken(tmp_path):
    sound, [span] = recording(spoken(PHRASE))
    for with_fillers, prompts in ((False, [""]), (True, ["", "Um,"])):
        recogniser = Scripted(*[spread(PHRASE, span)] * 2)
        heard(recogniser, sound, tmp_path, language="", with_fillers=with_fillers)
        assert [excerpt.prompt[:3] for excerpt in recogniser.excerpts] == prompts
