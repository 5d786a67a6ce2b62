"""What is made of a transcript's words: retakes, fillers and caption lines."""

from fractions import Fraction
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coinslot.media_worker.editor.editing import captions, proposals
from coinslot.media_worker.editor.editing.modes import AnalysisSettings
from coinslot.media_worker.editor.editing.proposals import Speech
from coinslot.media_worker.editor.editing.timeline import (
    EditKind,
    Timeline,
    Word,
    between,
    spans_of,
)
from tests.media_worker.test_rules import left_of, said, seeded

RED, BLACK = (f"Connect the {colour} wire to the left terminal" for colour in ("red", "black"))


@pytest.mark.parametrize(
    "text",
    [
        f"{RED}. {BLACK}. Then switch it on.",
        f"{RED}. | {BLACK} and switch it on.",
        f"{RED}, | {BLACK.lower()}, | and switch it on.",
        f"{RED} | {BLACK} | then switch it on",
        "Bake the first tray for 15 minutes. | Bake the first tray for 50 minutes.",
        "You should plug it in at this point. | You should not plug it in at this point.",
        "You can open the lid while it runs. | You can't open the lid while it runs.",
        "Join the long wire to pin A now. | Join the long wire to pin now.",
        "Gira el tornillo de arriba a la derecha. | Gira el tornillo de abajo a la derecha.",
    ],
)
def test_parallel_sentences_are_no_retake(text):
    for sensitivity in (1, 50, 89):
        assert left_of(text, sensitivity) == text.replace("| ", "")


@pytest.mark.parametrize(
    "text",
    [
        f"{RED}. {BLACK}. Then switch it on.",
        f"{RED}. | {BLACK}. | Next, switch it on.",
        f"{RED}. | {BLACK} and switch it on.",
        f"{RED}, | {BLACK.lower()}, | and switch it on.",
        f"{RED} | {BLACK} | then switch it on",
        f"{RED}. {BLACK}. {RED.replace('red', 'green')}. Now switch it on.",
    ],
)
def test_steps_are_no_corrections_even_at_the_highest_sensitivity(text):
    assert left_of(text, 100) == text.replace("| ", "")


@pytest.mark.parametrize(
    "take",
    [
        f"{BLACK}.",
        "Connect the black wire to. |",
        "Connect a black wire to the left terminal.",
        "Connect the uh black wire to the left terminal.",
        "Connect the red wire to the left... |",
        "Connect the red wire to the left |",
        f"{RED}. Sorry.",
    ],
)
def test_a_real_retake_goes(take):
    kept = f"{BLACK} of the battery."
    assert left_of(f"Now for the wires. {take} {kept}", 50) == f"Now for the wires. {kept}"


def in_pieces(text):
    """As `said`, but a word that begins with `+` continues the one before, as Whisper's do."""
    return [word._replace(text=word.text.replace(" +", "")) for word in said(text)]


def analysed(words, language="en", **settings):
    """The edits, and the lines as an export with those edits shows them."""
    duration_ms = words[-1].end_ms + 1000
    pauses = between([word[:2] for word in words], 0, duration_ms)
    speech, chosen = Speech(language, words, pauses), AnalysisSettings(**settings)
    edits = proposals.propose(speech, duration_ms, chosen)
    timeline = Timeline([duration_ms], spans_of(edits, EditKind.CUT), Fraction(1000))
    lines = proposals.caption_lines(speech, duration_ms, chosen, edits)
    return edits, list(captions.retimed(lines, timeline))


@pytest.mark.parametrize(
    "lines",
    [
        ["Mrs. Smith lives on Main St.", "She has a small dog."],
        ["We met Dr. Lee in St. Louis.", "It was a cold day."],
        ["Come at 9 a +.m. on Monday.", "We close at 5 p.m.", "Then we all go home."],
        ["The U.S. Navy paid 3 +.5 million.", "J. K. Smith wrote No. 5 down."],
        ["That was all for today.", "Mrs. | Allen came in next."],
        ["Das ist z.B. Herr Dr. Braun.", "Er wohnt in Bonn."],
        ["Yes. That is the one.", '"Is it really yours?"', "I think that it is."],
        ["When the glue has set hard,", "turn the shelf over and sand it."],
    ],
)
def test_caption_breaks_follow_sentences(lines):
    _, shown = analysed(in_pieces(" ".join(lines)))
    assert [line.text for line in shown] == [
        line.replace(" +", "").replace("| ", "") for line in lines
    ]


def test_a_script_without_spaces_breaks_at_its_own_full_stop():
    words = [Word(300 * n, 300 * n + 300, t) for n, t in enumerate([*"你好", "吗。", *"我很好"])]
    assert [line.text for line in analysed(words)[1]] == ["你好吗。", "我很好"]


@seeded
@given(
    st.lists(st.sampled_from(["Yes.", "Mrs.", "and", "window", "so,", "No!", "|"]), max_size=40),
    st.sampled_from([0, 50]),
)
def test_each_line_stays_long_enough_to_read_and_no_word_is_lost(tokens, pacing_level):
    words = said(" ".join(["It begins here", *tokens, "and ends here."]))
    _, shown = analysed(words, pacing_level=pacing_level)
    assert "".join(f" {line.text}" for line in shown) == "".join(word.text for word in words)
    assert all(first.end_ms <= second.start_ms for first, second in pairwise(shown))
    assert max(len(line.text) for line in shown) <= 42
    assert min(line.end_ms - line.start_ms for line in shown) >= 800


def test_a_word_between_two_long_pauses_that_are_cut_joins_a_neighbour():
    words = [Word(0, 900, " Ready?"), Word(9000, 9150, " Go."), Word(19_000, 19_900, " Done.")]
    _, shown = analysed(words, pacing_level=50)
    assert len(shown) == 2
    assert min(line.end_ms - line.start_ms for line in shown) >= 800


@pytest.mark.parametrize(
    "before", ["Right.", "So far so good. | | | | | | Right.", "We begin with We begin with Right."]
)
@pytest.mark.parametrize("takes", [1, 3])
@pytest.mark.parametrize("pacing_level", [0, 50])
def test_a_lone_word_before_a_cut_take_stays_long_enough_to_read(before, takes, pacing_level):
    words = said(f"{before} {'It is a cake. ' * takes} It is a cake.")
    _, shown = analysed(words, false_start_sensitivity=50, pacing_level=pacing_level)
    assert " ".join(line.text for line in shown).endswith("Right. It is a cake.")
    assert min(line.end_ms - line.start_ms for line in shown) >= 800
    assert all(first.end_ms <= second.start_ms for first, second in pairwise(shown))


def test_a_last_word_with_no_time_after_it_is_shown_early():
    words = [Word(0, 900, " Ready?"), Word(9000, 9150, " Go.")]
    assert list(captions.lines(words, 9200))[-1] == (8400, 9200, "Go.")


def test_a_cut_take_shows_no_text_and_a_stumble_does_not_break_its_line():
    words = said("So I I think so. | We are going to | We are going to win.")
    edits, shown = analysed(words, false_start_sensitivity=100)
    assert len(edits) == 2
    assert [line.text for line in shown] == ["So I think so.", "We are going to win."]


@pytest.mark.parametrize(
    ("language", "text", "left"),
    [
        ("en", "Um, I was, uhh, like, in the ER. Hmm.", "I was, like, in the ER."),
        ("en", "Uh +-huh, uh-oh, an umbrella of 5 mm.", "Uh-huh, uh-oh, an umbrella of 5 mm."),
        ("de", "Er kommt, ähm, um acht.", "Er kommt, um acht."),
        ("pt", "Tenho, hum, um gato.", "Tenho, um gato."),
        ("", "Er, uh, um acht.", "Er, um acht."),
    ],
)
def test_fillers_are_cut_only_when_asked_and_words_with_a_meaning_stay(language, text, left):
    words = in_pieces(text)
    assert analysed(words, language)[0] == []
    edits, shown = analysed(words, language, cut_filler_words=True)
    assert all(edit.reason == "filler" for edit in edits)
    heard = [w for w in words if not any(a < w.end_ms and w.start_ms < b for a, b, *_ in edits)]
    assert "".join(word.text for word in heard).strip() == left
    assert " ".join(line.text for line in shown) == left
