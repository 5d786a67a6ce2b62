"""Real Whisper, on synthesised speech, from upload to export."""

import dataclasses

import pytest

from coinslot.media_worker.editor.speech.request import Model
from coinslot.media_worker.editor.speech.transcription import transcribe
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.probe import probe
from tests.media_worker.editor import WORKER, Project, charges
from tests.media_worker.footage import Played, talk
from tests.stack import ok

# These tests load the Whisper model.
pytestmark = pytest.mark.long

MODEL = "openai/whisper-tiny"


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    return tmp_path_factory.mktemp("models")


async def test_a_talk_comes_back_cut_censored_and_captioned(stack, models, tmp_path):
    await stack.start(WORKER, whisper_model=MODEL, whisper_cache_dir=models)
    file = tmp_path / "talk.mp4"
    welcome, stumble, recipe, thanks = talk(
        file,
        *(1.5, "Welcome to the kitchen.", 2.5, "Today we are going to", 1),
        *("Today we are going to make a banana cake.", 3, "Thank you for watching.", 2),
        size="320x180",
    )
    project = await Project.of(await stack.sign_in(), file)
    job = await project.start(
        "/analysis", pacing_level=80, false_start_sensitivity=50, censor_words=["Banana"]
    )
    await job.reaches("completed")
    assert await charges(project.user) == [("ai_minutes", 1, job.id), ("jobs", 1, job.id)]

    transcript = ok(await project.get("/transcript"))
    assert transcript["language"] == "en"
    words = {word["text"].strip(".,!").lower(): word for word in transcript["words"]}
    for first, last, span in (("welcome", "kitchen", welcome), ("thank", "watching", thanks)):
        assert (words[first]["start_ms"], words[last]["end_ms"]) == pytest.approx(span, abs=120)
    assert "make a ****** cake" in (await project.get("/subtitles")).text

    edits = await project.listed("edits")
    silences = [edit for edit in edits if edit["reason"] == "silence"]
    assert len(silences) == 5
    for cut in silences:
        for start, end in (welcome, stumble, recipe, thanks):
            assert cut["end_ms"] <= start or end <= cut["start_ms"]
    [retake] = [edit for edit in edits if edit["reason"] in ("false_start", "repeated_take")]
    assert (
        welcome[1] < retake["start_ms"] <= stumble[0] < stumble[1] <= retake["end_ms"] < recipe[0]
    )

    _, played = await project.exported(tmp_path, burn_captions=True)
    spoken_seconds = sum(end - start for start, end in (welcome, recipe, thanks)) / 1000
    assert spoken_seconds < played.seconds < spoken_seconds + 1.3
    assert Played(file).longest_silence() > 2.9
    assert played.longest_silence() < 0.7

    # Where each line says that it is, there is a voice to hear and white text to see.
    cues = (await project.get("/subtitles", format="vtt", after_cuts="true")).text.split("\n\n")
    times = [[float(t[6:12]) for t in cue.split(" --> ")] for cue in cues[1:-1]]
    assert len(times) == 3
    for start, end in times:
        assert played.level(start, start + 0.2) > 0.01
        assert (played.frame((start + end) / 2)[120:] > 200).sum() > 100
    assert played.frame((times[0][1] + times[1][0]) / 2)[120:].max() < 150
    bleep = times[1][0] + (words["banana"]["start_ms"] - recipe[0]) / 1000
    assert played.pitch(bleep, bleep + 0.2) == 1000


async def test_a_folder_serves_as_the_model_and_a_clip_without_sound_has_no_words(
    sandbox, models, tmp_path
):
    talk(tmp_path / "talk.mp4", 0.5, "Thank you for watching.", 0.5)
    spoken = Source(tmp_path / "talk.mp4", await probe(sandbox, tmp_path / "talk.mp4"))
    mute = Source(spoken.path, dataclasses.replace(spoken.footage, sound_stream=None))
    await transcribe(sandbox, [mute], Model(MODEL, models, 2), "en", lambda _: None)
    [folder] = models.glob("whisper-tiny-*")

    model = Model(str(folder), tmp_path / "unused", 2)
    silent, heard = await transcribe(sandbox, [mute, spoken], model, "en", lambda _: None)
    assert silent.words == []
    assert "for watching" in "".join(word.text for word in heard.words)
    assert not model.cache.exists()
