"""Submissions that are repeated, or that never became jobs."""

import hashlib

from coinslot.api.auth.v1.events_pb2 import UserDeleted
from coinslot.chassis.errors import Unavailable
from coinslot.media_worker.editor.editing.modes import AnalysisSettings
from coinslot.media_worker.jobs.admission import Admission
from coinslot.media_worker.jobs.queue import Queue
from tests.clock import eventually
from tests.media_worker.editor import credit
from tests.notifier.client import issue
from tests.stack import ok, refusal


async def test_a_user_with_a_pending_submission_is_erased(stack, project, monkeypatch):
    async def die(*_):
        raise RuntimeError("as if the process had died here")

    monkeypatch.setattr(Queue, "admit", die)
    refusal(await project.post("/exports"), 500)
    await issue(stack, UserDeleted(user_id=project.user.id))
    await eventually(
        lambda: stack.sql("media-worker", "SELECT FROM jobs WHERE status = 'abandoned'")
    )
    stack.clock.advance(minutes=1)

    async def erased():
        return not await stack.sql("media-worker", "SELECT FROM jobs UNION SELECT FROM projects")

    await eventually(erased, timeout=20)


async def test_retries_through_an_outage_hold_the_credit_once(stack, project, monkeypatch):
    hold = Admission._hold

    async def lose_the_reply(*arguments):
        await hold(*arguments)
        raise Unavailable

    with monkeypatch.context() as patch:
        patch.setattr(Admission, "_hold", lose_the_reply)
        for _ in range(3):
            refusal(await project.post("/analysis", key="retried", pacing_level=50), 503)
        assert await credit(project.user) == (29, 1)
        refusal(await project.post("/analysis", key="forgotten", pacing_level=50), 503)
        stack.clock.advance(seconds=40)
        refusal(await project.post("/analysis", key="retried", pacing_level=50), 503)
    stack.clock.advance(seconds=40)

    async def only_the_retried_one_is_held():
        return await credit(project.user) == (29, 1)

    await eventually(only_the_retried_one_is_held)
    await project.start("/analysis", key="retried", pacing_level=50)
    assert await credit(project.user) == (29, 1)
    assert await credit(project.user, "jobs") == (99, 1)


async def test_an_export_s_key_is_refused_with_another_draft_or_preset(project):
    drafts = [ok(await project.post("/drafts", name=name), 201)["id"] for name in "ab"]
    presets = [
        ok(await project.user.post("/api/v1/presets/preview", json={"name": name}), 201)["id"]
        for name in "ab"
    ]
    first = {"draft_id": drafts[0], "preset_id": presets[0]}
    job = await project.start("/exports", key="once", **first)
    for change in ({"draft_id": drafts[1]}, {"preset_id": presets[1]}, {"draft_id": ""}):
        reused = await project.post("/exports", key="once", **first | change)
        refusal(reused, 409, "IDEMPOTENCY_KEY_REUSED")
    assert (await project.start("/exports", key="once", **first)).id == job.id


async def test_a_key_still_replays_after_the_settings_gain_a_field(project, monkeypatch):
    job = await project.start("/analysis", key="once", pacing_level=50)
    before = AnalysisSettings.__repr__
    monkeypatch.setattr(AnalysisSettings, "__repr__", lambda s: f"{before(s)[:-1]}, added=0)")
    assert (await project.start("/analysis", key="once", pacing_level=50)).id == job.id


async def test_keys_with_the_first_release_s_fingerprints_still_replay(stack, project):
    analysis = (
        "(<Mode.AI_EDIT: 'ai_edit'>, AnalysisSettings(language='', pacing_level=50, "
        "false_start_sensitivity=0, censor_words=('darn',), censor_with=<EditKind.BLEEP: 'bleep'>, "
        "director_notes='', model_id=''))"
    )
    export = (
        f"({{'project_id': '{project.id}', "
        "'edit_overrides': [{'kind': 'mute', 'end_ms': 500}]}, "
        "[{'end_ms': 500, 'kind': <EditKind.MUTE: 'mute'>}])"
    )
    for route, body, text in (
        ("/analysis", {"pacing_level": 50, "censor_words": ["darn"]}, analysis),
        ("/exports", {"edit_overrides": [{"kind": "mute", "end_ms": 500}]}, export),
    ):
        job = await project.start(route, key=route, **body)
        stored = hashlib.sha256(f"(UUID('{project.id}'), {text})".encode()).hexdigest()
        update = "UPDATE jobs SET fingerprint = $1 WHERE id = $2"
        await stack.sql("media-worker", update, stored, job.id)
        assert (await project.start(route, key=route, **body)).id == job.id
        refusal(await project.post(route, key=route), 409, "IDEMPOTENCY_KEY_REUSED")
    more = {"pacing_level": 50, "censor_words": ["darn"], "cut_filler_words": True}
    refusal(await project.post("/analysis", key="/analysis", **more), 409, "IDEMPOTENCY_KEY_REUSED")
