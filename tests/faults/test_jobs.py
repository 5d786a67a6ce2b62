"""What only real processes can show of media jobs."""

import contextlib
import os
import signal

import psutil
import pytest

from tests.clock import eventually
from tests.e2e.test_up import all_gone
from tests.media_worker.editor import Project, charges
from tests.media_worker.footage import Played, talk, video
from tests.processes import Up, coinslot

WORKER = "media-worker --role worker"


@pytest.fixture(scope="module")
async def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    async with Up(
        folder / "data",
        COINSLOT_WHISPER_MODEL="openai/whisper-tiny",
        COINSLOT_WHISPER_CACHE_DIR=str(folder / "models"),
        COINSLOT_JOB_LEASE_SECONDS="5",
        COINSLOT_RATE_LIMITS="off",
    ) as running:
        yield running


@pytest.fixture
def speech(tmp_path):
    file = tmp_path / 'Bob\'s "talk" 🎬.mov'
    talk(file, 1, "Welcome to the kitchen.", 3, "Thank you for watching.", 1, size="320x180")
    return file


async def test_the_demo_cuts_and_captions_a_video_on_the_welcome_credit(up, speech, tmp_path):
    out = tmp_path / "short one.mp4"
    status, output = await coinslot("demo", "--url", up.url, "--video", speech, "--out", out)
    assert status == 0, output
    for words in ("Uploading", "Transcribing", "Exporting", "100%", "29 AI minutes left"):
        assert words in output
    played = Played(out)
    assert played.seconds < Played(speech).seconds - 3.5
    assert played.longest_silence() < 0.7
    assert (played.frame(0.8)[120:] > 200).sum() > 100

    # Neither role has loaded a heavy library to do it.
    for role in ("media-worker", WORKER):
        mapped = " ".join(m.path for m in psutil.Process(up.pid_of(role)).memory_maps())
        assert not [name for name in ("numpy", "ctranslate2", "libavcodec") if name in mapped]


async def test_the_demo_says_in_a_line_what_is_wrong_with_its_files(up, speech, tmp_path):
    (tmp_path / "notes.mp4").write_text("Not a video.")
    for arguments, cause in (
        (["--video", "missing.mp4"], "Can't read missing.mp4"),
        (["--video", speech, "--out", speech], "would overwrite"),
        (["--video", speech, "--out", "no/such/folder.mp4"], "Can't write"),
        (["--video", "notes.mp4"], "not video or audio"),
    ):
        status, output = await coinslot("demo", "--url", up.url, *arguments, cwd=tmp_path)
        assert status == 1
        assert cause in output.splitlines()[-1]
    assert not (tmp_path / "edited.mp4").exists()


async def test_kill_9_of_a_worker_mid_job_ends_in_one_result_and_one_charge(up, speech, tmp_path):
    project = await Project.of(await up.sign_in(), speech)
    other = await Project.of(project.user, video(tmp_path / "long.mp4", 6))
    await project.previewed()
    await other.previewed()
    worker = psutil.Process(up.pid_of(WORKER))

    def frozen(program):
        """Stop the children that run a program, so that their jobs can't end before the kill."""
        found = []
        for child in worker.children():
            with contextlib.suppress(psutil.NoSuchProcess):
                # Not while it is still the launcher, which has yet to tie itself to the worker.
                if program in (command := str(child.cmdline())) and "confine.py" not in command:
                    child.suspend()
                    found.append(child)
        return found

    analysis = await project.start("/analysis", pacing_level=70)
    children = await eventually(lambda: frozen("speech.transcription_child"))
    export = await other.start("/exports", resolution=480)
    children += await eventually(lambda: frozen("libx264"))
    os.kill(worker.pid, signal.SIGKILL)
    await eventually(lambda: all_gone(children))

    await analysis.reaches("completed", attempts=2)
    await export.reaches("completed", attempts=2)
    assert len(await project.listed("captions")) == 2
    assert len(await project.listed("edits")) == 3
    assert (await export.exported(tmp_path))[1].seconds == pytest.approx(6, abs=0.01)
    assert await charges(project.user) == sorted(
        [("ai_minutes", 1, analysis.id), ("jobs", 1, analysis.id), ("jobs", 1, export.id)]
    )
    assert not list((up.data_dir / "scratch").iterdir())
    assert (await coinslot("ledger", "verify", "--data-dir", up.data_dir))[0] == 0
