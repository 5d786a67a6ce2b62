"""The rules of editing, which need no media."""

from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coinslot.chassis.errors import Contradictory, Invalid
from coinslot.media_worker.editor.editing import captions, modes, proposals, subtitles
from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.editor.editing.proposals import Speech
from coinslot.media_worker.editor.editing.timeline import EditKind, Timeline, Word, merged
from coinslot.media_worker.processing.framing import (
    ASPECT_RATIOS,
    Crop,
    Framing,
    Size,
    standard_rate,
)

seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)
spans = st.lists(st.tuples(st.integers(0, 20_000), st.integers(1, 3000)), max_size=30).map(
    lambda pairs: merged((start, min(start + length, 20_000)) for start, length in pairs)
)


def said(text):
    """Words of 300 ms. A `|` is a pause of a second."""
    words, now = [], 0
    for token in text.split():
        if token != "|":
            words.append(Word(now, now + 300, f" {token}"))
        now += 1000 if token == "|" else 300
    return words


def left_of(text, sensitivity):
    words = said(text)
    cuts = list(proposals.false_starts(words, sensitivity))
    kept = [
        w for w in words if not any(c.start_ms < w.end_ms and w.start_ms < c.end_ms for c in cuts)
    ]
    return "".join(word.text for word in kept).strip()


@pytest.mark.parametrize(
    ("given_settings", "mode", "milli"),
    [
        ({}, Mode.MANUAL, 0),
        ({"language": "en"}, Mode.CAPTIONS_ONLY, 1500),
        ({"language": "en", "pacing_level": 1}, Mode.AI_EDIT, 3000),
        ({"false_start_sensitivity": 1}, Mode.AI_EDIT, 3000),
        ({"cut_filler_words": True}, Mode.AI_EDIT, 3000),
        ({"censor_words": ("darn",)}, Mode.AI_EDIT, 3000),
        ({"director_notes": "Be brisk"}, Mode.AI_EDIT, 3000),
    ],
)
def test_the_settings_decide_the_mode_and_the_price(given_settings, mode, milli):
    chosen = AnalysisSettings(**given_settings)
    assert modes.mode_of(chosen) is modes.mode_of(chosen, mode) is mode
    assert modes.cost_milli(mode, 120_001) == milli
    assert modes.cost_milli(mode, 120_000) == milli * 2 // 3
    if mode is Mode.AI_EDIT:
        with pytest.raises(Contradictory, match=list(given_settings)[-1]):
            modes.mode_of(chosen, Mode.CAPTIONS_ONLY)


def test_a_language_is_read_as_phones_write_it():
    tags = ["EN", " pt-BR ", "zh_Hans_CN", "nb", "Auto", ""]
    assert [modes.language_named(tag) for tag in tags] == ["en", "pt", "zh", "no", "auto", ""]
    with pytest.raises(Invalid, match="language"):
        modes.language_named("klingon")


@seeded
@given(spans, spans, st.integers(1, 100))
def test_a_cut_for_silence_is_quiet_and_touches_no_word(spoken, quiet, level):
    speech = Speech("en", [Word(start, end, " a") for start, end in spoken], quiet)
    for start, end, *_ in proposals.silences(speech, 20_000, level):
        assert 0 <= start < end <= 20_000
        assert any(a <= start and end <= b for a, b in quiet)
        assert not any(start < b and a < end for a, b in spoken)


def test_a_higher_pacing_level_cuts_shorter_silences():
    words = [
        Word(0, 500, " a"),
        Word(1000, 1500, " b"),
        Word(2700, 3000, " c"),
        Word(5500, 6000, " d"),
    ]
    speech = Speech("en", words, [(500, 1000), (1500, 2700), (3000, 5500)])
    counts = [len(list(proposals.silences(speech, 6000, level))) for level in (0, 1, 60, 100)]
    assert counts == [0, 1, 2, 3]
    assert not list(proposals.silences(Speech("", [], [(0, 6000)]), 6000, 100))


@pytest.mark.parametrize(
    ("text", "sensitivity", "left"),
    [
        ("so we are going | So, we are going home.", 1, "So, we are going home."),
        ("It is a cake. | It is a cake. | It is a cake!", 1, "It is a cake!"),
        ("we are | we are going home.", 1, None),
        ("we are | we are going home.", 70, "we are going home."),
        ("I I think so.", 70, None),
        ("I I think so.", 100, "I think so."),
        ("This is the red one. | This is the blue one.", 20, None),
        ("This is the red one. | This is the blue one.", 90, "This is the blue one."),
        ("I like it. It works.", 100, None),
        ("of the people, by the people, for the people.", 100, None),
        ("so we are going | so we are going home.", 0, None),
    ],
)
def test_of_what_is_said_again_the_last_take_stays(text, sensitivity, left):
    assert left_of(text, sensitivity) == (left or text.replace("| ", ""))


def test_censoring_finds_whole_words_and_phrases_in_any_case():
    words = said("Darn! The darning needle, good GRIEF. STRASSE x-ray")
    phrases = ["darn", " Good grief ", "straße", "X ray", "!!"]
    shown = "".join(word.text for word in proposals.masked(words, phrases))
    assert shown == " ****! The darning needle, **** *****. ******* *-***"
    edits = proposals.censored(words, 2400, phrases, EditKind.MUTE)
    assert [edit[:3] for edit in edits] == [(0, 360, "mute"), (1140, 2400, "mute")]


def test_caption_lines_end_at_sentences_pauses_takes_and_the_width_of_a_screen():
    words = said("Hi there, everyone. One two three | three three four " + "wordy " * 8)
    lines = [line.text for line in captions.lines(words, 9000, [(2800, 3100)])]
    assert lines[:3] == ["Hi there, everyone.", "One two three", "three"]
    assert " ".join(lines[3:]) == "three four" + " wordy" * 8
    assert max(map(len, lines)) <= captions.MAX_LINE_COLUMNS


def test_captions_move_with_the_cuts_and_go_with_their_words():
    timeline = Timeline([4000, 4000], [(1000, 2000), (3000, 5000)], Fraction(25))
    lines = [Caption(200, 1500, "a"), Caption(3100, 4900, "gone"), Caption(6000, 7000, "b")]
    assert list(captions.retimed(lines, timeline)) == [(200, 1000, "a"), (3000, 4000, "b")]


@seeded
@given(spans, st.sampled_from([Fraction(24), Fraction(30000, 1001), Fraction(60)]))
def test_cuts_take_what_was_asked_to_within_a_frame_at_each_edge(cuts, rate):
    timeline = Timeline([7013, 12_987], cuts, rate)
    kept_ms, frame_ms = 20_000 - sum(end - start for start, end in cuts), 1000 / rate
    assert -frame_ms <= timeline.duration_ms - kept_ms <= (2 * len(cuts) + 2) * frame_ms
    moments = [timeline.retime(moment) for moment in range(0, 20_001, 97)]
    assert moments == sorted(moments)


def test_subtitle_files_keep_markup_as_text():
    lines = [Caption(3_723_004, 3_724_000, "<b>a</b> & {\\an8}\r\n\r\n1 --> 2 <3")]
    assert subtitles.vtt(lines) == (
        "WEBVTT\n\n01:02:03.004 --> 01:02:04.000\n"
        "&lt;b&gt;a&lt;/b&gt; &amp; {\\an8}\n1 --&gt; 2 &lt;3\n\n"
    )
    srt = subtitles.srt(lines)
    assert srt.replace("\u2060", "") == (
        "1\n01:02:03,004 --> 01:02:04,000\n<b>a</b> & {\\an8}\n1 --> 2 <3\n\n"
    )
    assert [srt.count(markup) for markup in ("<b>", "</b>", "{\\", "-->")] == [0, 0, 0, 1]


@seeded
@given(
    st.builds(Size, st.integers(16, 8192), st.integers(16, 4320)),
    st.sampled_from(ASPECT_RATIOS),
    st.lists(st.floats(0.001, 0.999), min_size=4, max_size=4),
    st.sampled_from([0, 144, 721, 2160]),
)
def test_any_framing_is_in_even_pixels_inside_the_picture(picture, ratio, shares, resolution):
    x, y, across, down = shares
    framing = Framing(ratio, Crop(x, y, across * (1 - x), down * (1 - y)), resolution)
    region, canvas = framing.region(picture), framing.canvas(picture)
    fitted = framing.fitted(region, canvas)
    assert not any(number % 2 or number < 0 for number in (*region, *canvas, *fitted))
    assert region.x + region.width <= picture.width
    assert region.y + region.height <= picture.height
    assert fitted.width <= canvas.width
    assert fitted.height <= canvas.height


def test_sizes_and_rates_are_the_usual_ones():
    assert Framing().canvas(Size(3840, 2160)) == (1920, 1080)
    assert Framing("9:16").canvas(Size(1920, 1080)) == (608, 1080)
    assert Framing("9:16", resolution=1080).canvas(Size(1920, 1080)) == (1080, 1920)
    rates = [float(standard_rate(rate)) for rate in (29.97, 25, 26.4, 8, 57, 240)]
    assert rates == [30000 / 1001, 25, 30, 30, 60, 60]
