"""Projects, uploads and stored files, through the gateway."""

import asyncio
import os
import re
from collections import Counter
from urllib.parse import parse_qs, urlsplit

import pytest

from coinslot.api.auth.v1.events_pb2 import UserDeleted
from coinslot.chassis import contract
from coinslot.chassis.errors import SetupError
from coinslot.chassis.settings import load
from coinslot.media_worker import tables
from coinslot.media_worker.settings import Settings
from tests.clock import eventually
from tests.fakes import s3
from tests.media_worker.editor import PROJECTS, Project, charges, transfer
from tests.media_worker.footage import H264, Played, ffmpeg
from tests.notifier.client import issue
from tests.stack import ok, refusal


def stored(stack):
    return [path for path in stack.settings["storage_dir"].rglob("*") if path.is_file()]


def statuses(responses):
    return Counter(response.status_code for response in responses)


async def test_projects_are_named_listed_renamed_and_deleted(stack):
    user = await stack.sign_in()
    names = ["", ' Bob\'s "trip" 🎬 ', "'; DROP TABLE projects; --"]
    ids = [ok(await user.post(PROJECTS, json={"name": name}), 201)["id"] for name in names]
    first = ok(await user.get(PROJECTS, params={"limit": 2}))
    rest = ok(await user.get(PROJECTS, params={"cursor": first["next_cursor"]}))
    listed = [project["name"] for project in first["projects"] + rest["projects"]]
    assert listed == [names[2], names[1].strip(), "Untitled"]

    project = Project(user, ids[0])
    assert ok(await project.patch("", name="Cake"))["name"] == "Cake"
    assert "name" in refusal(await project.patch("", name="x" * 201), 400)
    ok(await project.delete())
    refusal(await project.get(), 404, "PROJECT_NOT_FOUND")
    refusal(await project.delete(), 404, "PROJECT_NOT_FOUND")
    ok(await user.post(PROJECTS, json={}), 201)


@pytest.mark.settings(import_hosts="a.example")
async def test_another_user_finds_nothing_on_any_route(stack, project):
    ids = {
        "project_id": project.id,
        "clip_id": (await project.listed("clips"))[0]["id"],
        "edit_id": ok(await project.post("/edits", start_ms=0, end_ms=9), 201)["id"],
        "caption_id": ok(await project.post("/captions", end_ms=9, text="a"), 201)["id"],
        "job_id": (await project.start("/exports")).id,
    }
    stranger = await stack.sign_in()
    own = await Project.of(stranger)
    ours = [rpc for rpc in contract.rpcs().values() if rpc.served_by == "media-worker"]
    # A public route, such as a task's webhook, has a signature of its own and no user.
    ours = [rpc for rpc in ours if rpc.access.user]
    # Assets, drafts, presets, analyses and models meet a stranger in their own tests.
    routes = [
        rpc.route
        for rpc in ours
        if (named := set(re.findall(r"\{(\w+)\}", rpc.route.template))) and named <= ids.keys()
    ]
    assert len(routes) > 20
    for route in routes:
        body = {"size_bytes": 1, "end_ms": 9, "text": "a", "name": "a", "provider": "openai"}
        body |= dict.fromkeys(["url", "base_url"], "https://a.example") | {"model": "a"}
        options = {"json": body} if route.verb in ("POST", "PATCH") else {}
        tries = [ids, ids | {"project_id": own.id}] if route.template.count("{") == 2 else [ids]
        for values in tries:
            path = route.template.format(**values)
            refusal(await stranger.request(route.verb, path, **options), 404)
    assert ok(await stranger.get("/api/v1/jobs", params={"project_id": project.id}))["jobs"] == []


@pytest.mark.long
async def test_the_caps_on_projects_storage_and_clips_hold_in_a_race(stack):
    user = await stack.sign_in()
    apps = [user, user.via(await stack.twin())]
    created = await asyncio.gather(*(apps[n % 2].post(PROJECTS, json={}) for n in range(12)))
    assert statuses(created) == {201: 3, 403: 9}
    ids = [response.json()["id"] for response in created if response.is_success]

    def announce(n, project_id, size):
        return Project(apps[n % 2], project_id).post("/clips", size_bytes=size)

    large = await asyncio.gather(*(announce(n, ids[n % 3], 600_000_000) for n in range(12)))
    assert statuses(large) == {201: 3, 403: 9}
    assert "storage" in refusal(next(r for r in large if r.is_error), 403, "TIER_LIMIT_REACHED")
    for project_id in ids:
        ok(await Project(user, project_id).delete())

    project = await Project.of(user)
    small = await asyncio.gather(*(announce(n, project.id, 10_000_000) for n in range(110)))
    assert statuses(small) == {201: 100, 409: 10}


async def test_confirming_checks_the_size_and_content_and_a_refusal_frees_the_space(
    stack, clip, tmp_path
):
    project = await Project.of(await stack.sign_in())
    for size in (0, -1, 4 * 1024**3 + 1):
        assert "size_bytes" in refusal(await project.post("/clips", size_bytes=size), 400)
    content = clip.read_bytes()
    clip_id, url = await project.announce(len(content), '../it\'s "mine" 🎬.mov')
    refusal(await project.confirm(clip_id), 409, "NOT_UPLOADED")
    for wrong in (content[:-1], content + b"!", b""):
        refusal(await transfer("PUT", url, content=wrong), 400, "WRONG_SIZE")
    assert not stored(stack)

    ok(await transfer("PUT", url, content=content))
    confirmed = await asyncio.gather(*(project.confirm(clip_id) for _ in range(3)))
    facts = {"status": "ready", "duration_ms": 2000, "width": 160, "height": 90, "has_audio": True}
    assert all(facts.items() <= ok(response).items() for response in confirmed)
    assert confirmed[0].json()["filename"] == '../it\'s "mine" 🎬.mov'
    assert len(ok(await project.user.get("/api/v1/jobs"))["jobs"]) == 1

    # The link still works, and can't change what was checked.
    [kept] = stored(stack)
    ok(await transfer("PUT", url, content=bytes(len(content))))
    assert kept.read_bytes() == content

    bad_id, url = await project.announce(len(content) // 2)
    ok(await transfer("PUT", url, content=content[: len(content) // 2]))
    for _ in range(2):
        assert "cut short" in refusal(await project.confirm(bad_id), 400, "UNUSABLE_MEDIA")
    assert [found["id"] for found in await project.listed("clips")] == [clip_id]
    await project.announce(2 * 10**9 - len(content))
    assert await charges(project.user) == []


async def test_a_large_upload_arrives_whole(stack):
    project, content = await Project.of(await stack.sign_in()), os.urandom(24 * 1024**2 + 1)
    _, url = await project.announce(len(content))
    ok(await transfer("PUT", url, content=content))
    assert [path.read_bytes() for path in stored(stack)] == [content]


@pytest.mark.long
async def test_previews_are_made_for_free_and_served_in_ranges_until_the_link_expires(
    stack, start_worker, tmp_path
):
    await start_worker()
    sides = "-f lavfi -i color=red:1280x720:d=1,drawbox=280:0:720:720:blue:fill"
    wide = ffmpeg(f"{sides} -f lavfi -i sine=d=0.5 {H264} {{}}", tmp_path / "wide.mp4")
    memo = ffmpeg("-f lavfi -i sine=d=1 {}", tmp_path / "memo.m4a")
    project = await Project.of(await stack.sign_in(), memo, wide)
    first, second = await project.previewed()
    assert (first["thumbnail_url"], second["start_ms"]) == ("", 1000)
    assert await charges(project.user) == []

    [listed] = ok(await project.user.get(PROJECTS))["projects"]
    (tmp_path / "a.jpg").write_bytes((await transfer("GET", listed["thumbnail_url"])).content)
    [thumbnail] = Played(tmp_path / "a.jpg").frames
    assert thumbnail.shape == (240, 240, 3)
    assert thumbnail[..., 0].max() < 60
    peaks = ok(await transfer("GET", second["waveform_url"]))["peaks"]
    assert [peak > 5 for peak in (peaks[2], peaks[17])] == [True, False]

    url = second["proxy_url"]
    whole = await transfer("GET", url)
    size = len(whole.content)
    assert (whole.headers["content-type"], whole.headers["content-length"]) == (
        "video/mp4",
        f"{size}",
    )
    (tmp_path / "proxy.mp4").write_bytes(whole.content)
    assert Played(tmp_path / "proxy.mp4").size == (854, 480)
    ranges = {"0-1": (0, 1), "100-": (100, size - 1), "-9": (size - 9, size - 1)}
    for asked, (start, end) in (ranges | {"5-99999999": (5, size - 1)}).items():
        part = await transfer("GET", url, headers={"range": f"bytes={asked}"})
        assert (part.status_code, part.content) == (206, whole.content[start : end + 1])
        assert part.headers["content-range"] == f"bytes {start}-{end}/{size}"
    refusal(await transfer("GET", url, headers={"range": f"bytes={size}-"}), 416)
    assert (await transfer("GET", url, headers={"range": "bytes=9-1"})).status_code == 200

    other_key = urlsplit(second["waveform_url"]).path
    for altered in (
        url.replace("expires=", "expires=1"),
        url.replace(urlsplit(url).path, other_key),
        url.partition("?")[0],
        url + "é",
    ):
        refusal(await transfer("GET", altered), 403, "BAD_LINK")
    refusal(await transfer("PUT", url, content=b"x"), 403, "BAD_LINK")
    stack.clock.advance(hours=1)
    refusal(await transfer("GET", url), 403, "BAD_LINK")


@pytest.mark.long
async def test_the_sweeper_removes_what_is_deleted_never_confirmed_or_expired(
    stack, project, start_worker, clip, tmp_path
):
    async def files_left(count):
        await eventually(lambda: len(stored(stack)) == count)

    await start_worker()
    doomed = await Project.of(project.user, clip)
    ok(await project.upload(clip))
    await doomed.previewed()
    _, extra = await project.previewed()
    await project.exported(tmp_path)
    _, url = await project.announce(3)
    ok(await transfer("PUT", url, content=b"abc"))
    ok(await doomed.delete())
    ok(await project.delete(f"/clips/{extra['id']}"))
    # Each clip has its file and three previews.
    assert len(stored(stack)) == 3 * 4 + 2

    stack.clock.advance(hours=1)
    await files_left(4 + 2)
    stack.clock.advance(days=1)
    await files_left(4 + 1)
    stack.clock.advance(days=6)
    await files_left(4)
    assert len(await project.listed("clips")) == 1
    assert len(await stack.sql("media-worker", "SELECT FROM projects")) == 1
    [job] = ok(await project.user.get("/api/v1/jobs", params={"kind": "Export"}))["jobs"]
    assert (job["status"], job["export"]["url"]) == ("completed", "")


async def test_a_deleted_user_leaves_no_row_and_no_file(stack, project, start_worker):
    await start_worker()
    await (await project.start("/analysis", language="en")).reaches("completed")
    await project.previewed()
    await stack.stop("media-worker.worker")
    await project.start("/exports")
    await issue(stack, UserDeleted(user_id=project.user.id))

    async def erased():
        queries = [f"SELECT FROM {name}" for name in tables.metadata.tables if name != "files"]
        queries.append(f"SELECT FROM files WHERE user_id = '{project.user.id}'")
        return not any([await stack.sql("media-worker", query) for query in queries])

    await eventually(erased)
    assert not stored(stack)


def test_storage_settings_are_named_when_they_are_missing(infrastructure):
    given = {
        "database_url": infrastructure.postgres_url,
        "nats_url": infrastructure.nats_url,
        "secret_key": infrastructure.secret_key,
        "service_key": infrastructure.service_keys["media-worker"],
        "service_public_keys": {},
    }
    with pytest.raises(SetupError, match="COINSLOT_S3_BUCKET or COINSLOT_STORAGE_DIR"):
        load(Settings, **given)
    with pytest.raises(SetupError, match="COINSLOT_S3_URL and COINSLOT_S3_ACCESS_KEY_ID"):
        load(Settings, **given, s3_bucket="clips")


class TestInABucket:
    @pytest.fixture
    def bucket(self):
        with s3.serving() as running:
            yield running

    @pytest.fixture
    def settings(self, settings, bucket):
        return settings | bucket.settings

    @pytest.mark.long
    async def test_a_clip_is_uploaded_checked_exported_and_swept(
        self, stack, bucket, start_worker, clip, tmp_path
    ):
        await start_worker()
        project = await Project.of(await stack.sign_in())
        clip_id, url = await project.announce(clip.stat().st_size)
        assert url.startswith(bucket.settings["s3_url"])
        assert parse_qs(urlsplit(url).query)["X-Amz-SignedHeaders"] == ["content-length;host"]
        refusal(await project.confirm(clip_id), 409, "NOT_UPLOADED")
        (await transfer("PUT", url, content=b"short")).raise_for_status()
        assert "5 bytes" in refusal(await project.confirm(clip_id), 400, "WRONG_SIZE")
        (await transfer("PUT", url, content=clip.read_bytes())).raise_for_status()
        ok(await project.confirm(clip_id))

        [ready] = await project.previewed()
        part = await transfer("GET", ready["proxy_url"], headers={"range": "bytes=4-7"})
        assert (part.content, part.headers["content-type"]) == (b"ftyp", "video/mp4")
        _, played = await project.exported(tmp_path)
        assert played.seconds == pytest.approx(2, abs=0.01)
        assert len(bucket.keys()) == 5
        assert not stack.settings["storage_dir"].exists()

        ok(await project.delete())
        stack.clock.advance(hours=1)
        await eventually(lambda: not bucket.keys())
