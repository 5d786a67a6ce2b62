"""`run` in both clients. A new user has 100 credits, and a task costs 4."""

import asyncio

import pytest

from coinslot import client
from coinslot.client import AsyncUser, User
from tests.clients.typescript import run_tests
from tests.clock import eventually
from tests.fakes.task_servers.base import PICTURE
from tests.media_worker.editor import WORKER
from tests.media_worker.remote.conftest import servers, settings  # noqa: F401
from tests.needs import SIGN_IN

pytestmark = pytest.mark.services(*SIGN_IN, "media-worker")


@pytest.fixture(autouse=True)
async def plain(stack, servers):  # noqa: F811
    """The server of the task `http`, which succeeds at once. That of `cog` refuses every job."""
    servers["http"].run_seconds = 0
    servers["cog"].faults.extend([422] * 10)
    await stack.start(WORKER)
    return servers["http"]


async def test_a_job_is_charged_once_and_leaves_no_asset(stack, network, plain, picture, tmp_path):
    user, seen = AsyncUser(stack.gateway.url, http=network.client()), []
    await user.sign_in("/auth/mock-login", test_user_id="ada")
    for ending in ("/jobs", "/confirm"):
        network.lose_reply(ending)
    job = await user.run("http", {"prompt": "ink", "image": picture}, on_progress=seen.append)
    assert (len(plain.predictions), seen[-1]) == (1, job)

    url, out = job["files"][0]["url"], tmp_path / "out" / "out.png"
    out.parent.mkdir()
    with pytest.raises(client.ApiError):
        await user.download(f"{url}0", out)
    assert not list(out.parent.iterdir())
    assert (await user.download(url, out)).read_bytes() == PICTURE

    with pytest.raises(client.JobFailed) as failed:
        await user.run("cog", {"image": picture})
    assert failed.value.job["last_error"] in str(failed.value)
    with pytest.raises(client.Invalid, match="count"):
        await user.run("http", {"image": picture, "count": 5})
    with pytest.raises(FileNotFoundError):
        await user.run("http", {"image": [picture, tmp_path / "absent.png"]})
    [credit, _] = (await user.request("GET", "/api/v1/credits"))["credits"]
    assert (credit["available"], credit["held"]) == (96, 0)
    assert (await user.request("GET", "/api/v1/assets"))["assets"] == []


async def test_a_large_file_goes_in_parts_and_a_lost_reply_repeats_only_one(
    stack, network, picture, tmp_path
):
    user, large = AsyncUser(stack.gateway.url, http=network.client()), tmp_path / "large.png"
    await user.sign_in("/auth/mock-login", test_user_id="ada")
    large.write_bytes(picture.read_bytes().ljust(9 << 20, b"\0"))
    network.lose_reply(".2.part")
    asset = await user.upload(large)
    assert (asset["status"], asset["size_bytes"]) == ("ready", 9 << 20)
    assert [network.count(f".{number}.part") for number in (1, 2)] == [1, 2]


async def test_a_blocking_user_can_come_back_for_a_job(stack, plain, picture, tmp_path):
    plain.run_seconds = None
    with User(stack.gateway.url) as user:
        await asyncio.to_thread(user.sign_in, "/auth/mock-login", test_user_id="ada")
        with pytest.raises(client.JobTimedOut) as late:
            await asyncio.to_thread(user.run, "http", {"image": picture}, wait_seconds=0)
        [prediction] = await eventually(lambda: plain.predictions)
        await prediction.succeed()
        job = await asyncio.to_thread(user.wait, late.value.job["id"])
        saved = await asyncio.to_thread(user.download, job["output"], tmp_path / "out.png")
    assert saved.read_bytes() == PICTURE


@pytest.mark.long
async def test_the_typescript_client_runs_a_task(node_project, stack, api_key, plain, picture):
    url = stack.gateway.url
    await run_tests(node_project, "run", url=url, apiKey=api_key, picturePath=str(picture))
    assert len(plain.predictions) == 1
