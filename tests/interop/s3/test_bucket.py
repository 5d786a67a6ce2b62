import asyncio

import pytest

from coinslot.chassis.errors import UpstreamFailed
from coinslot.chassis.security import credentials
from coinslot.media_worker import checks
from coinslot.media_worker.settings import Settings
from tests.clock import eventually
from tests.media_worker.editor import Project, transfer
from tests.media_worker.test_resumable_uploads import MIB, announce, send
from tests.needs import SIGN_IN
from tests.stack import ok, refusal

pytestmark = pytest.mark.services(*SIGN_IN, "media-worker")


async def test_a_clip_is_uploaded_exported_and_swept(stack, bucket, start_worker, clip, tmp_path):
    await start_worker()
    before = bucket.keys()
    project = await Project.of(await stack.sign_in(), clip)
    [ready] = await project.previewed()
    part = await transfer("GET", ready["proxy_url"], headers={"range": "bytes=4-7"})
    assert (part.status_code, part.content) == (206, b"ftyp")
    assert part.headers["content-type"] == "video/mp4"
    unsigned = await transfer("GET", ready["proxy_url"].partition("?")[0])
    assert unsigned.status_code == 403
    _, played = await project.exported(tmp_path)
    assert played.seconds == pytest.approx(2, abs=0.01)

    ok(await project.delete())
    stack.clock.advance(hours=1)
    await eventually(lambda: bucket.keys() == before)


async def test_the_store_refuses_another_size_and_a_missing_file_is_not_an_outage(stack, clip):
    project, content = await Project.of(await stack.sign_in()), clip.read_bytes()
    clip_id, url = await project.announce(len(content))
    assert (await transfer("PUT", url, content=content + b"more")).status_code == 403
    refusal(await project.confirm(clip_id), 409, "NOT_UPLOADED")
    (await transfer("PUT", url, content=content)).raise_for_status()
    ok(await project.confirm(clip_id))


async def test_a_key_that_may_not_read_is_an_outage_and_not_a_missing_file(stack, clip):
    """MinIO knows no such key, and SeaweedFS lets it write. Both answer a read with 403."""
    project = await Project.of(await stack.sign_in())
    clip_id, url = await project.announce(clip.stat().st_size)
    (await transfer("PUT", url, content=clip.read_bytes())).raise_for_status()

    async def confirmed_with(**settings):
        await stack.stop("media-worker")
        await stack.start("media-worker", **settings)

        async def routed():
            return (await project.get()).is_success

        await eventually(routed)
        return await project.confirm(clip_id)

    refusal(await confirmed_with(s3_access_key_id="write-only"), 502)
    ok(await confirmed_with())


async def test_an_upload_in_parts_resumes_and_an_abandoned_one_is_swept(stack, bucket, video):
    user = await stack.sign_in()
    asset, abandoned = await announce(user, len(video)), await announce(user, len(video))
    for path in (asset, abandoned):
        _, last = ok(await user.post(f"{path}/upload"))["parts"]
        assert (await transfer("PUT", last["url"], content=b"short")).status_code == 403
        (await send(last, video)).raise_for_status()
    refusal(await user.post(f"{asset}/confirm"), 409)

    resumed = ok(await user.post(f"{asset}/upload"))
    [first] = resumed["parts"]
    assert (resumed["received_bytes"], first["offset_bytes"]) == (MIB, 0)
    (await send(first, video)).raise_for_status()
    one, other = map(ok, await asyncio.gather(*(user.post(f"{asset}/confirm") for _ in "ab")))
    assert (one["status"], other["status"]) == ("ready", "ready")
    assert (await transfer("GET", one["url"])).content == video

    assert len(bucket.unfinished_uploads()) == 1
    stack.clock.advance(hours=25)
    await eventually(lambda: not bucket.unfinished_uploads())


async def test_doctor_passes_with_the_key_and_fails_with_a_wrong_one(stack):
    def storage(**changes):
        settings = Settings(**stack.settings | changes, service_key=credentials.generate())
        return next(check for check in checks.checks(settings) if check.subject == "storage").run()

    assert await storage() == "takes a file, and removes it"
    with pytest.raises(UpstreamFailed, match="S3"):
        await storage(s3_secret_access_key="wrong")
