"""Uploads from a phone, whose connection drops. A free user has 2 GB of storage."""

import asyncio
import random
import struct

import pytest

from tests.clock import eventually
from tests.fakes import s3
from tests.media_worker.asset_client import ASSETS
from tests.media_worker.editor import Project, transfer
from tests.needs import SIGN_IN
from tests.stack import ok, refusal

pytestmark = pytest.mark.services(*SIGN_IN, "media-worker")

MIB = 1 << 20


@pytest.fixture
def video(clip):
    """A real clip of 9 MiB, so of two parts. Most of it is a box that players skip."""
    filler = 9 * MIB - clip.stat().st_size
    return clip.read_bytes() + struct.pack(">I4s", filler, b"free") + random.randbytes(filler - 8)


@pytest.fixture
def bucket(request):
    if getattr(request, "param", None) != "bucket":
        yield None
        return
    with s3.serving() as running:
        running.may_list = False
        yield running


@pytest.fixture
def settings(settings, bucket):
    return settings | (bucket.settings if bucket else {})


in_each_store = pytest.mark.parametrize("bucket", ["folder", "bucket"], indirect=True)


async def announce(user, size_bytes):
    created = ok(await user.post(ASSETS, json={"size_bytes": size_bytes}), 201)
    return f"{ASSETS}/{created['asset']['id']}"


async def send(part, file):
    content = file[part["offset_bytes"] :][: part["size_bytes"]]
    return await transfer("PUT", part["url"], content=content)


@in_each_store
async def test_a_dropped_upload_goes_on_from_what_arrived(stack, bucket, video):
    user, stranger = await stack.sign_in(), await stack.sign_in()
    asset = await announce(user, len(video))
    refusal(await stranger.post(f"{asset}/upload"), 404, "ASSET_NOT_FOUND")
    # A first request and its retry may cross. The parts of both must count.
    begun = [ok(r) for r in await asyncio.gather(*(user.post(f"{asset}/upload") for _ in "ab"))]
    assert [part["size_bytes"] for part in begun[0]["parts"]] == [8 * MIB, MIB]
    (await send(begun[1]["parts"][1], video)).raise_for_status()
    assert "1,048,576 of 9,437,184" in refusal(await user.post(f"{asset}/confirm"), 409)

    # The phone is back after its URLs have expired, and after the day that an upload is given.
    for _ in range(2):
        stack.clock.advance(hours=20)
        resumed = ok(await user.post(f"{asset}/upload"))
    [first] = resumed["parts"]
    assert (resumed["received_bytes"], first["offset_bytes"]) == (MIB, 0)
    if not bucket:
        refusal(await send(begun[0]["parts"][0], b"late"), 403, "BAD_LINK")
        refusal(await send(first, video[:100]), 400, "WRONG_SIZE")
    (await send(first, video)).raise_for_status()
    finished = ok(await user.post(f"{asset}/upload"))
    assert (finished["received_bytes"], finished["parts"]) == (len(video), [])

    one, other = map(ok, await asyncio.gather(*(user.post(f"{asset}/confirm") for _ in "ab")))
    assert one["url"].partition("?")[0] == other["url"].partition("?")[0]
    assert (await transfer("GET", one["url"])).content == video
    refusal(await user.post(f"{asset}/upload"), 409, "ALREADY_CONFIRMED")


@in_each_store
async def test_the_parts_of_an_abandoned_upload_are_swept(stack, bucket, video):
    project = await Project.of(await stack.sign_in())
    clip_id, _ = await project.announce(len(video))
    parts = ok(await project.post(f"/clips/{clip_id}/upload"))["parts"]
    (await send(parts[1], video)).raise_for_status()

    def left():
        folder = stack.settings["storage_dir"]
        return bucket.unfinished_uploads() if bucket else list(folder.rglob("*.part"))

    assert len(left()) == 1
    stack.clock.advance(hours=25)
    await eventually(lambda: not left())

    async def no_clip():
        return not await project.listed("clips")

    await eventually(no_clip)


async def test_an_expired_url_is_replaced_and_the_whole_file_still_goes_in_one_put(stack, clip):
    project = await Project.of(await stack.sign_in())
    clip_id, url = await project.announce(clip.stat().st_size)
    stack.clock.advance(hours=2)
    refusal(await transfer("PUT", url, content=clip.read_bytes()), 403, "BAD_LINK")
    url = ok(await project.post(f"/clips/{clip_id}/upload"))["upload_url"]
    ok(await transfer("PUT", url, content=clip.read_bytes()))
    assert ok(await project.post(f"/clips/{clip_id}/upload"))["parts"] == []
    assert ok(await project.confirm(clip_id))["duration_ms"] == 2000


async def test_a_dropped_upload_gives_up_its_space_and_nobody_exceeds_their_tier(stack, clip):
    user, size = await stack.sign_in(), clip.stat().st_size
    small = await announce(user, size)
    [part] = ok(await user.post(f"{small}/upload"))["parts"]
    ok(await send(part, clip.read_bytes()))
    dropped = await announce(user, 1_500_000_000)
    assert len(ok(await user.post(f"{dropped}/upload"))["parts"]) == 64

    # A second try at the same file gets the first try's space. Another file does not.
    stack.clock.advance(30)
    refusal(await user.post(ASSETS, json={"size_bytes": 1_400_000_000}), 403, "TIER_LIMIT_REACHED")
    await announce(user, 1_500_000_000)
    refusal(await user.post(f"{dropped}/upload"), 403, "TIER_LIMIT_REACHED")

    # Once their URLs have expired, any file gets it.
    stack.clock.advance(hours=1)
    everything = await announce(user, 2_000_000_000)
    refusal(await user.post(f"{small}/confirm"), 403, "TIER_LIMIT_REACHED")
    ok(await user.delete(everything))
    assert ok(await user.post(f"{small}/confirm"))["status"] == "ready"
    stack.clock.advance(hours=1)
    refusal(await user.post(ASSETS, json={"size_bytes": 2_000_000_000}), 403, "TIER_LIMIT_REACHED")


@pytest.mark.parametrize("bucket", ["bucket"], indirect=True)
async def test_s3s_403_is_a_missing_file_only_if_the_credentials_can_read(stack, bucket):
    user = await stack.sign_in()
    asset = await announce(user, 100)
    refusal(await user.post(f"{asset}/confirm"), 409, "NOT_UPLOADED")
    bucket.may_read = False
    refusal(await user.post(f"{asset}/confirm"), 502)
    bucket.may_read = True
    assert not bucket.keys()
