"""What becomes of a prediction's output."""

import base64

import pytest
from aiohttp import web

from coinslot.catalog import DEFAULT
from coinslot.chassis import registry
from tests.clock import eventually
from tests.fakes.task_servers.base import PICTURE
from tests.media_worker.editor import WORKER, Project, charges, transfer
from tests.media_worker.remote.client import in_time, member_of, post, started
from tests.stack import ok, refusal


def data_url(content, content_type="image/png"):
    return f"data:{content_type};base64,{base64.b64encode(content).decode()}"


async def ending_with(user, servers, kind, output, status="completed"):
    job, prediction = await started(user, kind, servers[kind])
    await prediction.succeed(output)
    return await job.reaches(status)


def stored(stack):
    return [path for path in stack.settings["storage_dir"].rglob("*") if path.is_file()]


@pytest.mark.services(*registry.SERVICES)
async def test_a_users_export_has_what_they_asked_a_task_and_what_it_answered(user, servers):
    job, prediction = await started(user, "http", servers["http"], prompt="a red fox")
    await prediction.succeed({"caption": "A fox"})
    await job.reaches("completed")
    [exported] = ok(await user.get("/api/v1/users/me/export"))["services"]["media-worker"]["jobs"]
    assert (exported["input"]["prompt"], exported["output"]) == ("a red fox", {"caption": "A fox"})


async def test_an_output_keeps_its_shape_and_cannot_run_as_a_page(user, servers):
    page = b"<script>alert(1)</script>"
    output = {
        "page": servers["http"].link(page, "a.html", "text/html"),
        "more": [data_url(page, "image/svg+xml"), {"text": "caf\u00e9 \0 \ud800", "n": 1.5}],
        "guessed": servers["http"].link(name="b.webp", content_type="application/octet-stream"),
    }
    done = await ending_with(user, servers, "http", output)
    assert done["output"]["more"][1] == {"text": "caf\u00e9 \ufffd \ufffd", "n": 1.5}
    for url in (done["output"]["page"], done["output"]["more"][0]):
        reply = await transfer("GET", url)
        assert (reply.content, reply.headers["content-type"]) == (page, "application/octet-stream")
        assert reply.headers["x-content-type-options"] == "nosniff"
        assert reply.headers["content-security-policy"] == "sandbox"
    assert (await transfer("GET", done["output"]["guessed"])).headers[
        "content-type"
    ] == "image/webp"

    long = web.Response(text="word " * 5000)
    assert (await ending_with(user, servers, "http", long))["output"] == "word " * 5000
    newest, older = ok(await user.get("/api/v1/jobs"))["jobs"]
    assert (newest.get("output"), older["output"].keys()) == (None, output.keys())
    large = bytes(range(256)) * 20_000
    done = await ending_with(user, servers, "cog", data_url(large))
    assert (await transfer("GET", done["output"])).content == large


async def test_a_link_is_fetched_only_under_the_address_rule(stack, user, servers):
    fetched = []

    async def private(request):
        fetched.append(request)
        return web.Response(body=PICTURE)

    async def redirect(_request):
        raise web.HTTPFound(elsewhere)

    elsewhere = servers["fal"].link(private)
    for link in (elsewhere, servers["replicate"].link(redirect)):
        failed = await ending_with(user, servers, "replicate", link, "failed")
        assert failed["error_code"] == "OUTPUT_UNAVAILABLE"
    assert (fetched, await charges(user)) == ([], [])
    await stack.stop(WORKER)
    await stack.start(WORKER, allowed_networks="127.0.0.1/32")
    await ending_with(user, servers, "replicate", servers["replicate"].link(redirect))
    assert len(fetched) == 1


async def test_a_download_is_tried_again_but_a_dead_link_is_free(stack, user, servers):
    replicate, answers = (
        servers["replicate"],
        [web.Response(body=PICTURE), web.Response(status=503)],
    )

    async def flaky(_request):
        return answers.pop()

    job, prediction = await started(user, "replicate", replicate)
    await prediction.succeed(replicate.link(flaky))
    await in_time(stack, job, "completed")
    dead = [replicate.link(), f"{replicate.url}/files/gone/a.png"]
    await ending_with(user, servers, "replicate", dead, "failed")
    assert await charges(user) == [("credits", 4, job.id)]
    assert (len(stored(stack)), len(replicate.predictions)) == (1, 2)


@pytest.mark.settings(task_output_max_bytes=1000)
async def test_an_output_above_a_limit_fails_for_free(stack, user, servers):
    deep = "bottom"
    for _ in range(30):
        deep = [deep]
    for kind, output in (
        ("replicate", [servers["replicate"].link(bytes(600)) for _ in range(2)]),
        ("cog", data_url(bytes(1001))),
        ("cog", data_url(bytes(9_000_000))),
        ("http", web.Response(body=bytes(1001), content_type="video/mp4")),
        ("http", [data_url(b"a")] * 101),
        ("http", "a" * 300_000),
        ("http", deep),
    ):
        failed = await ending_with(user, servers, kind, output, "failed")
        assert failed["error_code"] == "OUTPUT_TOO_LARGE"
    assert await charges(user) == []
    await eventually(lambda: not stored(stack))


async def test_output_counts_against_the_quota_until_it_is_deleted(stack, user, servers):
    user = await member_of(stack, "tiny")
    too_much = await ending_with(user, servers, "http", data_url(bytes(1001)), "failed")
    assert (too_much["error_code"], await charges(user)) == ("TIER_LIMIT_REACHED", [])
    done = await ending_with(user, servers, "http", data_url(bytes(1000)))
    assert "storage is full" in refusal(await post(user, "http"), 403, "TIER_LIMIT_REACHED")

    path = f"/api/v1/jobs/{done['id']}/output"
    refusal(await (await stack.sign_in()).delete(path), 404)
    for _ in range(2):
        emptied = ok(await user.delete(path))
        assert (emptied["files"], emptied["output"], emptied["cost"]) == ([], None, 4)
    assert stored(stack) == []
    running = ok(await post(user, "http"), 202)
    refusal(await user.delete(f"/api/v1/jobs/{running['id']}/output"), 409)


async def test_files_go_after_the_tiers_retention(stack, user, servers):
    path = f"/api/v1/jobs/{(await ending_with(user, servers, 'cog', None))['id']}"
    stack.clock.advance(hours=47)
    assert (await transfer("GET", ok(await user.get(path))["output"])).content == PICTURE
    stack.clock.advance(hours=1)
    assert ok(await user.get(path))["output"] == ""
    await eventually(lambda: stack.clock.advance(minutes=10) or not stored(stack))


async def test_deleting_the_user_erases_the_output_and_stops_their_jobs(stack, user, servers):
    await ending_with(user, servers, "cog", None)
    runs = [await started(user, task, servers["fal"]) for task in ("fal", "timed_fal")]
    ok(await user.delete("/api/v1/users/me"))

    async def erased():
        return not await stack.sql("media-worker", "SELECT FROM jobs")

    await eventually(erased)
    await eventually(lambda: all(prediction.cancel_requested for _, prediction in runs))
    assert stored(stack) == []


class TestBesideTheEditor:
    @pytest.fixture
    def settings(self, settings):
        tasks = "[tasks." + settings["catalog"].read_text().partition("[tasks.")[2]
        tasks = tasks.replace('"credits"', '"ai_minutes"').replace('requires = "hd"', "")
        settings["catalog"].write_text(DEFAULT.read_text() + tasks)
        return settings | {"job_slots": 1}

    async def test_waiting_on_a_task_takes_no_ffmpeg_slot(self, user, servers, clip):
        job, _ = await started(user, "http", servers["http"])
        await (await Project.of(user, clip)).previewed()
        assert (await job.now())["status"] == "running"
