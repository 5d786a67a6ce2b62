"""The queue and its credit, through the gateway, with a fake endpoint in place of Whisper."""

import asyncio
from collections import Counter
from datetime import datetime, timedelta

import pytest

from coinslot.api.auth.v1.events_pb2 import UserSuspended
from coinslot.api.ledger.v1.ledger_pb2 import DebitRequest
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.api.media.v1.events_pb2 import JobQueued
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.api.payments.v1.events_pb2 import STANDING_ENDED
from coinslot.media_worker import limits
from coinslot.media_worker.jobs.queue import Queue
from tests.clock import eventually
from tests.media_worker.editor import WORKER, Job, Project, charges, credit
from tests.media_worker.footage import ffmpeg, video
from tests.notifier.client import issue, listening, subscribe
from tests.processes import children_running
from tests.stack import ok, refusal


async def spend(stack, user, unit, amount):
    request = DebitRequest(
        user_id=user.id, unit=unit, amount_milli=round(amount * 1000), idempotency_key=unit
    )
    await stack.stub(LedgerServiceStub).Debit(request)


def transcribers():
    return children_running("speech.transcription_child")


async def stalled(project, transcriber):
    """An analysis that a worker has started, and whose endpoint does not answer yet."""
    await project.previewed()
    transcriber.open.clear()
    job = await project.start("/analysis", language="en")
    await eventually(lambda: transcriber.requests)
    return job


async def test_the_estimate_is_the_total_length_rounded_up_times_the_rate(project, tmp_path):
    ok(await project.upload(ffmpeg("-f lavfi -i sine=r=8000:d=58.5 {}", tmp_path / "a.wav")))
    for settings, mode, cost in (
        ({"pacing_level": 50}, "ai_edit", 2),
        ({"language": "pt-BR", "censor_words": [" "]}, "captions_only", 1),
        ({"mode": "Captions_Only"}, "captions_only", 1),
        ({}, "manual", 0),
    ):
        estimate = ok(await project.post("/analysis/estimate", **settings))
        assert estimate.pop("tokens") == 0
        assert estimate == {"mode": mode, "minutes": 2, "rate": cost / 2, "ai_minutes": cost}


async def test_a_bad_submission_names_its_field_and_holds_nothing(project):
    claim = await project.post("/analysis", mode="captions_only", censor_words=["darn"])
    assert "censor_words" in refusal(claim, 422, "MODE_MISMATCH")
    for route, field, value in (
        ("/analysis", "mode", "magic"),
        ("/analysis", "language", "klingon"),
        ("/analysis", "pacing_level", 101),
        ("/analysis", "false_start_sensitivity", -1),
        ("/analysis", "censor_with", "cut"),
        ("/exports", "aspect_ratio", "7:0"),
        ("/exports", "resolution", 9000),
        ("/exports", "crop", {"x": 0.6, "width": 0.5, "height": 1}),
        ("/exports", "crop", {"x": "NaN", "width": 0.5, "height": 1}),
        ("/exports", "crop", {"width": 0, "height": 1}),
    ):
        assert field in refusal(await project.post(route, **{field: value}), 400)
    assert "Idempotency-Key" in refusal(await project.post("/exports", key="k" * 256), 400)
    refusal(await project.post("/analysis", director_notes="Zoom"), 409, "DIRECTOR_UNAVAILABLE")
    ok(await project.post("/edits", start_ms=0, end_ms=2000), 201)
    refusal(await project.post("/exports"), 409, "NOTHING_TO_EXPORT")
    refusal(await (await Project.of(project.user)).post("/exports"), 409, "EMPTY_PROJECT")
    assert await credit(project.user) == (30, 0)


async def test_credit_is_held_at_submission_and_charged_on_completion(
    stack, project, start_worker, transcriber, metric
):
    user = project.user
    ended = metric("coinslot.jobs.ended", kind="analysis", status="completed")
    async with listening(stack, user, "/api/v1/jobs/stream") as stream:
        job = await project.start("/analysis", language="en-GB")
        assert (await credit(user), await credit(user, "jobs")) == ((29.5, 0.5), (99, 1))
        await start_worker()
        seen = []
        while not seen or seen[-1]["status"] != "completed":
            if (event := await stream.next()).data["id"] == job.id:
                seen.append(event.data)
    done = await job.now()
    assert list(dict.fromkeys(e["status"] for e in seen)) == ["queued", "running", "completed"]
    for field in ("attempts", "last_error", "progress", "correlation_id"):
        assert seen[-1][field] == done[field]
    assert seen[-1]["updated_at"] == done["updated_at"]
    assert (done["attempts"], done["progress"], len(done["correlation_id"])) == (1, 1, 8)
    assert await charges(user) == [("ai_minutes", 0.5, job.id), ("jobs", 1, job.id)]
    assert metric("coinslot.jobs.ended", kind="analysis", status="completed") == ended + 1
    refusal(await job.cancel(), 409, "JOB_ENDED")

    [request] = transcriber.requests
    assert (request["language"], request["model"], request["seconds"]) == ("en", "whisper-1", 2)
    assert ok(await project.get("/transcript"))["text"] == "Hello, world."
    assert [line["text"] for line in await project.listed("captions")] == ["Hello, world."]


@pytest.mark.long
async def test_a_new_analysis_replaces_the_last_and_keeps_the_user_s_own_edits(
    project, start_worker, clip
):
    await start_worker()
    ok(await project.upload(clip))
    own = ok(await project.post("/edits", start_ms=3900, end_ms=4000), 201)
    for settings in (
        {"censor_words": ["hello"]},
        {"censor_words": ["World"], "censor_with": "mute"},
    ):
        await (await project.start("/analysis", **settings)).reaches("completed")
    manual = await project.start("/analysis")
    assert (await manual.reaches("completed"))["mode"] == "manual"
    *found, last = await project.listed("edits")
    assert [(e["kind"], e["start_ms"]) for e in found] == [("mute", 540), ("mute", 2540)]
    assert last == own
    assert [line["text"] for line in await project.listed("captions")] == ["Hello, *****."] * 2
    assert [c[:2] for c in await charges(project.user) if c[2] == manual.id] == [("jobs", 1)]


@pytest.mark.long
async def test_long_speech_goes_to_the_recogniser_in_windows_and_comes_back_on_one_timeline(
    stack, start_worker, transcriber, tmp_path
):
    gap = "-af volume=0:enable='between(t,230,231)'"
    file = ffmpeg(f"-f lavfi -i sine=r=8000:d=250 {gap} {{}}", tmp_path / "long.wav")
    project = await Project.of(await stack.sign_in(), file)
    [previews] = ok(await project.user.get("/api/v1/jobs"))["jobs"]
    ok(await Job(project.user, previews["id"]).cancel())
    await start_worker()
    await (await project.start("/analysis", language="auto")).reaches("completed")
    first, second = (request["seconds"] for request in transcriber.requests)
    assert 230 < first < 231.2
    assert first + second == pytest.approx(250)
    words = ok(await project.get("/transcript"))["words"]
    assert words[3]["start_ms"] == pytest.approx(first * 1000 + 600, abs=300)


@pytest.mark.long
async def test_a_repeated_key_is_one_job_and_one_hold(stack, project):
    twin = Project(project.user.via(await stack.twin()), project.id)
    tries = [app.post("/analysis", key="once", pacing_level=50) for app in (project, twin) * 4]
    assert len({ok(response, 202)["id"] for response in await asyncio.gather(*tries)}) == 1
    assert await credit(project.user) == (29, 1)
    other = await project.post("/analysis", key="once", pacing_level=51)
    refusal(other, 409, "IDEMPOTENCY_KEY_REUSED")


async def test_racing_submissions_get_only_the_credit_that_there_is(stack, project):
    user = project.user
    await spend(stack, user, "ai_minutes", 27.5)
    tries = [project.post("/analysis", key=f"k{n}", pacing_level=50) for n in range(6)]
    responses = await asyncio.gather(*tries)
    assert Counter(response.status_code for response in responses) == {202: 2, 402: 4}
    assert await credit(user) == (0.5, 2)
    jobs = ok(await user.get("/api/v1/jobs", params={"kind": "analysis"}))["jobs"]
    assert len(jobs) == 2

    # A refusal does not use up its key.
    refused = next(n for n, response in enumerate(responses) if response.is_error)
    assert ok(await Job(user, jobs[0]["id"]).cancel())["status"] == "cancelled"
    await project.start("/analysis", key=f"k{refused}", pacing_level=50)


async def test_with_no_jobs_left_the_minutes_are_given_back(stack, project):
    ok(await (await project.start("/exports")).cancel())
    await spend(stack, project.user, "jobs", 100)
    refused = await project.post("/analysis", pacing_level=50)
    assert "jobs" in refusal(refused, 402, "INSUFFICIENT_CREDITS")
    assert await credit(project.user) == (30, 0)


async def test_a_user_has_no_more_jobs_under_way_than_the_limit(project):
    responses = await asyncio.gather(*(project.post("/exports") for _ in range(23)))
    assert Counter(r.status_code for r in responses) == {202: limits.MAX_OPEN_JOBS, 409: 3}


async def test_holds_of_a_submission_that_died_half_way_are_released(stack, project, monkeypatch):
    async def die(*_):
        raise RuntimeError("as if the process had died here")

    with monkeypatch.context() as patch:
        patch.setattr(Queue, "admit", die)
        for key in ("retried", "forgotten"):
            refusal(await project.post("/analysis", key=key, pacing_level=50), 500)
    assert await credit(project.user) == (28, 2)
    job = await project.start("/analysis", key="retried", pacing_level=50)
    stack.clock.advance(minutes=1)

    async def released():
        return (await credit(project.user), await credit(project.user, "jobs")) == (
            (29, 1),
            (99, 1),
        )

    await eventually(released)
    listed = ok(await project.user.get("/api/v1/jobs", params={"kind": "analysis"}))["jobs"]
    assert [found["id"] for found in listed] == [job.id]


@pytest.mark.long
async def test_jobs_start_by_priority_then_arrival_and_the_old_overtake(stack, clip, start_worker):
    projects = {}
    for tier in ("free", "hobby", "viral"):
        user = await stack.sign_in()
        if tier != "free":
            await subscribe(stack, user, tier)
        projects[tier] = await Project.of(user, clip)
    names = {(await projects["free"].start("/analysis")).id: "old free"}
    stack.clock.advance(minutes=7)
    for name in ("first free", "first hobby", "first viral", "second viral", "second free"):
        last = await projects[name.split()[1]].start("/analysis")
        names[last.id] = name
    await start_worker(job_slots=1)
    await last.reaches("completed")
    notices = [notice.data for notice in await stack.events(NoticeIssued) if "job" in notice.type]
    started = [names[n["id"]] for n in notices if n["id"] in names and n["status"] == "running"]
    assert list(dict.fromkeys(started)) == [
        *("old free", "first viral", "second viral", "first hobby", "first free", "second free")
    ]


async def test_a_job_outlives_the_loss_of_its_queued_event(
    stack, infrastructure, project, start_worker
):
    lost = await project.start("/analysis")
    assert lost.id in [event.job_id for event in await stack.events(JobQueued)]
    await infrastructure.forget_events()
    await start_worker()
    await lost.reaches("completed")


@pytest.mark.long
async def test_a_failing_job_backs_off_fails_for_good_and_costs_nothing(
    stack, project, start_worker, transcriber
):
    await start_worker()
    await project.previewed()
    transcriber.failing = True
    job = await project.start("/analysis", language="en")
    for attempts, seconds in ((1, 5), (2, 30)):
        await job.reaches("queued", attempts=attempts)
        stack.clock.advance(seconds - 1)
        # A later job gets its turn, so the worker has looked and left this one.
        await (await project.start("/analysis")).reaches("completed")
        assert (await job.now())["attempts"] == attempts
        stack.clock.advance(1)
    failed = await job.reaches("failed", attempts=3, error_code="TRANSCRIPTION_FAILED")
    assert failed["last_error"] == "The speech could not be transcribed."
    assert [charge for charge in await charges(project.user) if charge[2] == job.id] == []


async def test_cancelling_stops_the_child_and_gives_the_credit_back(
    stack, project, start_worker, transcriber
):
    await start_worker()
    job = await stalled(project, transcriber)
    assert transcribers()
    for _ in range(2):
        assert ok(await job.cancel())["status"] == "cancelled"
    assert (await credit(project.user), await credit(project.user, "jobs")) == ((30, 0), (100, 0))
    await eventually(lambda: not any(stack.settings["scratch_dir"].iterdir()))
    assert not transcribers()
    assert await project.listed("captions") == []


async def test_suspending_a_user_or_deleting_a_project_cancels_the_jobs(stack, project, clip):
    other = await Project.of(project.user, clip)
    await other.start("/analysis", pacing_level=50)
    ok(await other.delete())
    job = await project.start("/analysis", pacing_level=50)
    await issue(stack, UserSuspended(user_id=project.user.id))
    await job.reaches("cancelled")
    assert await charges(project.user) == []


@pytest.mark.long
async def test_a_worker_that_was_given_up_for_dead_adds_no_second_result(
    stack, project, start_worker, transcriber, monkeypatch
):
    async def unheard(*_):
        return True

    await start_worker()
    monkeypatch.setattr(Queue, "heartbeat", unheard)
    job = await stalled(project, transcriber)
    stack.clock.advance(30)
    await job.reaches("queued", error_code="WORKER_LOST")
    stack.clock.advance(5)
    await eventually(lambda: len(transcriber.requests) == 2)
    transcriber.open.set()
    await job.reaches("completed", attempts=2, last_error="")
    await eventually(lambda: not transcribers())
    assert len(await project.listed("captions")) == 1
    assert await charges(project.user) == [("ai_minutes", 0.5, job.id), ("jobs", 1, job.id)]


async def test_heartbeats_keep_a_long_job_and_a_stopping_worker_hands_it_back(
    stack, project, start_worker, transcriber
):
    await start_worker()
    job = await stalled(project, transcriber)
    renewed = "SELECT FROM jobs WHERE id = $1 AND due_at > $2"
    for _ in range(2):
        stack.clock.advance(20)
        soon = stack.clock.now() + timedelta(seconds=29)
        await eventually(lambda soon=soon: stack.sql("media-worker", renewed, job.id, soon))
    await stack.stop(WORKER)
    await job.reaches("queued", attempts=0, last_error="")
    assert not transcribers()


@pytest.mark.long
async def test_a_job_that_completes_while_the_ledger_is_down_is_charged_later(
    stack, project, start_worker
):
    job = await project.start("/analysis")
    await stack.stop("billing-ledger")
    await start_worker()
    await job.reaches("completed")
    await stack.stop(WORKER)
    await stack.start("billing-ledger")
    await eventually(
        lambda: stack.sql("media-worker", "SELECT FROM jobs WHERE id = $1 AND settled", job.id)
    )

    async def answering():
        return (await project.user.get("/api/v1/credits")).is_success

    await eventually(answering)
    assert await charges(project.user) == [("jobs", 1, job.id)]


async def test_watermark_priority_expiry_and_edits_are_frozen_at_submission(
    stack, start_worker, tmp_path
):
    user = await stack.sign_in()
    project = await Project.of(user, video(tmp_path / "a.mp4", 1, "320x180", colour="black"))
    ok(await project.post("/edits", start_ms=0, end_ms=500, enabled=False), 201)
    ok(await project.post("/captions", start_ms=0, end_ms=900, text="Not burned in"), 201)
    free = await project.start("/exports")
    await subscribe(stack, user, "creator")
    paid = await project.start("/exports")
    await subscribe(stack, user, "creator", STANDING_ENDED)
    ok(await project.post("/edits", start_ms=0, end_ms=500), 201)
    await stack.stop("entitlement")
    await start_worker()

    for job, priority, days, watermarked in ((free, 0, 7, True), (paid, 2, 90, False)):
        export, played = await job.exported(tmp_path)
        assert (await job.now())["priority"] == priority
        assert datetime.fromisoformat(export["expires_at"]) == stack.clock.now() + timedelta(days)
        assert (export["watermarked"], export["duration_ms"]) == (watermarked, 1000)
        for picture in (played.frames[0], played.frames[-1]):
            assert ((picture[:45, 160:] > 100).sum() > 150) == watermarked
            assert picture[45:].max() < 20
        content = (tmp_path / "export.mp4").read_bytes()
        assert len(content) == export["size_bytes"]
        assert content.index(b"moov") < content.index(b"mdat")
