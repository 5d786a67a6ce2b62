"""The AI director and its models, with the real client library and a fake of each API."""

import contextlib
import json
from uuid import uuid4

import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.media_worker.editor.director import script
from coinslot.media_worker.editor.director.script import Direction, Part, Prop
from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.placements import Material
from tests.fakes import language_model, websites
from tests.fakes.language_model import API_KEY, INPUT_TOKENS, OUTPUT_TOKENS, CutShort
from tests.media_worker.asset_client import added
from tests.media_worker.editor import Project, charges, credit
from tests.media_worker.test_jobs import spend
from tests.notifier.client import subscribe
from tests.stack import ok, refusal

MODELS = "/api/v1/admin/models"
ONE_CALL = INPUT_TOKENS + OUTPUT_TOKENS


@pytest.fixture
def settings(settings):
    return {"allowed_networks": "127.0.0.1/32"} | settings


@pytest.fixture
async def model():
    async with language_model.serving() as running:
        yield running


@pytest.fixture
async def directed(stack, project):
    await subscribe(stack, project.user, "creator")
    return project


async def tokens_charged(user):
    return [amount for unit, amount, _ in await charges(user) if unit == "tokens"]


@given(st.lists(st.text(min_size=1, max_size=40), max_size=60), st.integers(50, 400))
def test_a_transcript_is_split_with_nothing_lost(texts, characters):
    lines = [Caption(100 * n + 5, 100 * n + 90, text) for n, text in enumerate(texts)]
    parts = script.parts(lines, 7000, characters)
    assert [line for part in parts for line in part.lines] == lines
    assert [0, *(part.end_ms for part in parts)] == [*(part.start_ms for part in parts), 7000]


def test_each_proposal_is_judged_by_itself_as_a_users_edit_is():
    film = Prop(uuid4(), "film", "", Material("video", 1000, has_sound=False))
    direction, part = Direction(uuid4(), "", [film], 100), Part(100, 900, [])
    sound = {"kind": "overlay", "start_ms": 100, "end_ms": 200, "asset_id": str(film.id)}
    faults = [
        *({"start_ms": ms} for ms in (-1, 0, 200, "soon", None, 1.5)),
        *({"asset_id": name} for name in (None, "film", str(uuid4()), 7)),
        *({"kind": kind} for kind in ("music", "cut", "zoom")),
        *({"box": {"x": x, "y": 0, "width": 0.5, "height": 1}} for x in (-1, 0.6, "NaN")),
        {"end_ms": 10**30},
        {"asset_offset_ms": 1000},
        {"kind": "mute", "asset_id": None},
        {"kind": "cut", "asset_id": None, "end_ms": 950},
    ]
    answer = json.dumps({"edits": [sound, "cut", *(sound | fault for fault in faults)]})
    kept, *others = script.read(f"Here:\n```json\n{answer}\n```", part, direction, 2000)
    assert (kept.asset_id, kept.reason) == (film.id, "director")
    assert others == [None] * (len(faults) + 1)
    for answer in ("", "No.", '{"edits": 3}', '{"edits": [{"kind": "cut"}'):
        with pytest.raises(ValueError, match="validation error"):
            script.read(answer, part, direction, 2000)


def test_an_answer_that_is_cut_anywhere_gives_only_whole_proposals():
    edits = [{"kind": "cut", "start_ms": 100 * n, "end_ms": 100 * n + 50} for n in (1, 2, 30)]
    answer, counts = f"```json\n{json.dumps({'edits': edits})}", set()
    for length in range(len(answer)):
        with contextlib.suppress(ValueError):
            kept = json.loads(script.finished_part(answer[:length]))["edits"]
            assert kept == edits[: len(kept)]
            counts.add(len(kept))
    assert counts == {1, 2}


async def test_global_models_are_an_administrators_and_no_key_is_ever_shown(stack, project, model):
    admin, user = await stack.sign_in_admin(), project.user
    first = ok(await admin.post(MODELS, json=model.settings()), 201)
    second = ok(await admin.post(MODELS, json=model.settings("anthropic")), 201)
    second = ok(await admin.patch(f"{MODELS}/{second['id']}", json={"is_default": True}))
    own = ok(await project.post("/models", **model.settings(), name="Mine"), 201)
    public = [second | {"base_url": ""}, first | {"base_url": ""}]
    assert ok(await user.get("/api/v1/models"))["models"] == public
    assert await project.listed("models") == [own, *public]

    refusal(await user.patch(f"{MODELS}/{first['id']}", json={"name": "x"}), 403)
    refusal(await project.patch(f"/models/{first['id']}", name="x"), 404, "MODEL_NOT_FOUND")
    refusal(await project.delete(f"/models/{first['id']}"), 404, "MODEL_NOT_FOUND")
    refusal(await admin.delete(f"{MODELS}/{own['id']}"), 404, "MODEL_NOT_FOUND")
    refusal(await admin.get(f"{project.path}/models"), 404, "PROJECT_NOT_FOUND")
    moved = await admin.patch(f"{MODELS}/{first['id']}", json={"base_url": model.origin})
    assert "api_key" in refusal(moved, 400)
    async with websites.serving(websites.NEXT_DOOR) as private:
        for field, value in (
            *(("base_url", url) for url in (private.origin, "", "file:///model")),
            *(("provider", "other"), ("model", " "), ("api_key", "a\nb")),
        ):
            reply = await project.post("/models", **model.settings() | {field: value})
            assert refusal(reply, 400).startswith(field)

    rows = await stack.sql("media-worker", "SELECT * FROM models")
    seen = [await stack.events(AdminActed), ok(await admin.get(MODELS)), own]
    assert own["has_api_key"]
    assert API_KEY not in str([list(map(dict, rows)), *seen])
    ok(await project.delete(f"/models/{own['id']}"))
    ok(await admin.delete(f"{MODELS}/{second['id']}"))
    assert await project.listed("models") == public[1:]


async def test_without_a_model_a_tier_or_tokens_nothing_is_held(stack, project, model, clip):
    user, ask = project.user, {"director_notes": "Tighten it"}
    refusal(await project.post("/analysis", **ask), 409, "DIRECTOR_UNAVAILABLE")
    own = ok(await project.post("/models", **model.settings()), 201)
    assert "director_notes" in refusal(await project.post("/analysis", **ask), 403)
    await subscribe(stack, user, "creator")
    other = await Project.of(user, clip)
    refusal(await other.post("/analysis", model_id=own["id"]), 404, "MODEL_NOT_FOUND")
    await spend(stack, user, "tokens", (await credit(user, "tokens"))[0] - 10)
    assert "tokens" in refusal(await project.post("/analysis", **ask), 402)
    assert await tokens_charged(user) == [999_990]
    assert len(await charges(user)) == 1


@pytest.mark.long
async def test_the_director_edits_across_clips_and_its_reported_tokens_are_charged(
    stack, directed, model, clip, start_worker
):
    user = directed.user
    ok(await directed.upload(clip))
    film = await added(user, clip, description="A grey wall")
    ok(await (await stack.sign_in_admin()).post(MODELS, json=model.settings("anthropic")), 201)
    model.answer = lambda _: [
        {"kind": "cut", "start_ms": 1000, "end_ms": 1200},
        {"kind": "broll", "start_ms": 1500, "end_ms": 2500, "asset_id": film},
        {"kind": "cut", "start_ms": 3000, "end_ms": 9000},
    ]
    most = ok(await directed.post("/analysis/estimate", director_notes="Show walls"))["tokens"]
    job = await directed.start("/analysis", director_notes="Show walls")
    assert (await credit(user, "tokens"))[1] == most > ONE_CALL
    # An administrator's model may be on the private network.
    await start_worker(allowed_networks="")

    done = await job.reaches("completed")
    assert done["director"] == {"status": "completed", "detail": "", "accepted": 2, "rejected": 1}
    [told] = model.told
    assert (told["notes"], told["assets"][0]["description"]) == ("Show walls", "A grey wall")
    assert [(start // 1000, text) for start, _, text in told["transcript"]] == [
        (0, "Hello, world."),
        (2, "Hello, world."),
    ]
    edits = await directed.listed("edits")
    assert [(e["kind"], e["start_ms"], e["end_ms"], e["asset_offset_ms"]) for e in edits] == [
        ("cut", 1000, 1200, 0),
        ("broll", 1500, 2000, 0),
        ("broll", 2000, 2500, 500),
    ]
    assert await tokens_charged(user) == [done["tokens"]] == [ONE_CALL]


@pytest.mark.settings(director_part_characters=50)
@pytest.mark.long
async def test_a_model_that_fails_part_way_leaves_the_other_results(
    directed, model, clip, start_worker
):
    for _ in range(2):
        ok(await directed.upload(clip))
    ok(await directed.post("/models", **model.settings()), 201)

    def answer(told):
        if len(model.told) == 3:
            return web.json_response({"error": {"message": f"Bad {API_KEY}"}}, status=400)
        start_ms = told["part"]["start_ms"]
        return [{"kind": "cut", "start_ms": start_ms, "end_ms": start_ms + 50}]

    model.answer = answer
    await start_worker()
    job = await directed.start("/analysis", director_notes="Cut", censor_words=["hello"])
    report = (await job.reaches("completed"))["director"]
    assert (report["status"], report["accepted"]) == ("partial", 2)
    assert "part 3 of 3: its model answered with HTTP status 400." in report["detail"]
    reasons = sorted(edit["reason"] for edit in await directed.listed("edits"))
    assert reasons == ["censored"] * 3 + ["director"] * 2
    assert await tokens_charged(directed.user) == [2 * ONE_CALL]


@pytest.mark.parametrize(
    ("refuses", "sent"),
    [
        ("max_completion_tokens", ["max_tokens"] * 2),
        ("max_tokens", ["max_tokens", *["max_completion_tokens"] * 2]),
    ],
)
@pytest.mark.settings(director_part_characters=50)
@pytest.mark.long
async def test_each_host_gets_a_limit_that_it_takes_and_an_answer_that_reaches_it_is_reported(
    directed, model, clip, start_worker, refuses, sent
):
    ok(await directed.upload(clip))
    ok(await directed.post("/models", **model.settings()), 201)
    begun = '{"edits": [{"kind": "cut", "start_ms": 0, "end_ms": 50}, {"kind": "cut", "start_ms": 1'
    # The second is from a model that spent all of its tokens on reasoning.
    answers = [CutShort(f'{begun}00, "end_ms": 190'), CutShort("")]
    model.refuses, model.answer = refuses, lambda _: answers.pop(0)
    await start_worker()
    job = await directed.start("/analysis", director_notes="Cut")
    report = (await job.reaches("completed"))["director"]
    assert model.limits == [{name: 4096} for name in sent]
    assert (report["status"], report["accepted"]) == ("partial", 1)
    assert "answers reached the length limit" in report["detail"]
    assert "part 2 of 2: its model reached its length limit before" in report["detail"]
    assert [(e["start_ms"], e["end_ms"]) for e in await directed.listed("edits")] == [(0, 50)]
    assert await tokens_charged(directed.user) == [ONE_CALL]


@pytest.mark.long
async def test_a_projects_own_model_cannot_redirect_to_a_private_address(
    directed, model, start_worker
):
    ok(await directed.post("/models", **model.settings()), 201)
    await start_worker()
    async with websites.serving(websites.NEXT_DOOR) as private:
        model.answer = lambda _: web.Response(status=307, headers={"location": private.origin})
        job = await directed.start("/analysis", director_notes="Cut")
        report = (await job.reaches("completed"))["director"]
        assert not private.visits
    assert report["status"] == "failed"
    assert "private address" in report["detail"]
    assert len(await directed.listed("captions")) == 1
    assert await tokens_charged(directed.user) == []
