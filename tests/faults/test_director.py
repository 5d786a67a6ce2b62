"""What only real processes can show of the AI director."""

import os
import signal

import pytest

from tests.clock import eventually
from tests.fakes import language_model, transcription
from tests.fakes.language_model import INPUT_TOKENS, OUTPUT_TOKENS
from tests.media_worker.editor import Project, charges
from tests.media_worker.footage import video
from tests.processes import Up
from tests.stack import ok

pytestmark = pytest.mark.long


async def test_kill_9_during_a_call_ends_in_one_set_of_edits_and_one_charge(tmp_path):
    async with (
        language_model.serving() as model,
        transcription.serving() as transcriber,
        Up(
            tmp_path / "data",
            COINSLOT_TRANSCRIPTION_URL=transcriber.url,
            COINSLOT_TRANSCRIPTION_API_KEY=transcription.API_KEY,
            COINSLOT_ALLOWED_NETWORKS="127.0.0.1/32",
            COINSLOT_JOB_LEASE_SECONDS="5",
            COINSLOT_RATE_LIMITS="off",
        ) as up,
    ):
        user = await up.sign_in()
        project = await Project.of(user, video(tmp_path / "clip.mp4"))
        ok(await user.post("/api/v1/users/me/trial"))
        ok(await project.post("/models", **model.settings()), 201)
        model.answer = lambda _: [{"kind": "cut", "start_ms": 1000, "end_ms": 1500}]
        model.open.clear()
        job = await project.start("/analysis", director_notes="Cut the end")
        await eventually(lambda: model.told, timeout=90)
        os.kill(up.pid_of("media-worker --role worker"), signal.SIGKILL)
        model.open.set()

        await job.reaches("completed", attempts=2)
        assert (len(model.told), len(await project.listed("edits"))) == (2, 1)
        assert await charges(user) == [
            ("ai_minutes", 1, job.id),
            ("jobs", 1, job.id),
            ("tokens", INPUT_TOKENS + OUTPUT_TOKENS, job.id),
        ]
