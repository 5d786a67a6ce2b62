"""The vendors' own clients work against our fakes, and `doctor` tells a good task from a bad."""

import asyncio

import fal_client
import pytest
import replicate

from coinslot.catalog import load
from coinslot.chassis.errors import SetupError
from coinslot.media_worker.remote.checks import task_checks
from coinslot.media_worker.settings import Settings
from tests.clock import eventually
from tests.fakes.task_servers import fal as fake_fal
from tests.fakes.task_servers import replicate as fake_replicate
from tests.fakes.task_servers.base import KEY
from tests.media_worker.remote.client import KEY_ENV, KINDS


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


async def test_replicates_client_works_against_the_fake(servers):
    fake = servers["replicate"]
    client = replicate.Client(KEY, base_url=fake.url)
    first = await client.models.predictions.async_create(fake_replicate.MODEL, {"prompt": "a"})
    assert (first.status, fake.predictions[0].input) == ("starting", {"prompt": "a"})
    await fake.predictions[0].run(percent=40)
    await first.async_reload()
    assert (first.status, first.progress.percentage) == ("processing", 0.4)
    await fake.predictions[0].succeed(seconds=2.5)
    await first.async_wait()
    assert (first.status, first.metrics) == ("succeeded", {"predict_time": 2.5})

    second = await client.predictions.async_create(fake_replicate.VERSION, {})
    assert (await client.predictions.async_cancel(second.id)).status == "canceled"
    listed = await client.predictions.async_list()
    assert [prediction.id for prediction in listed.results] == [second.id, first.id]
    with pytest.raises(replicate.exceptions.ReplicateError, match="version does not exist"):
        await client.predictions.async_create("0" * 64, {})

    running = asyncio.create_task(client.async_run(fake_replicate.MODEL, {}, use_file_output=False))
    await (await eventually(lambda: fake.running))[0].fail("It broke")
    with pytest.raises(replicate.exceptions.ModelError, match="It broke"):
        await running


async def test_fals_client_works_against_the_fake(servers, monkeypatch):
    fake = servers["fal"]
    monkeypatch.setattr(fal_client.client, "QUEUE_URL_FORMAT", f"{fake.url}/")
    client = fal_client.AsyncClient(KEY)
    fake.sends_webhooks = False
    handle = await client.submit(fake_fal.MODEL, {"prompt": "a"}, webhook_url=f"{fake.url}/hook")
    [prediction] = fake.predictions
    assert (prediction.input, prediction.webhook) == ({"prompt": "a"}, f"{fake.url}/hook")
    assert await handle.status() == fal_client.Queued(0)
    await prediction.run(percent=40)
    assert "40%" in (await handle.status(with_logs=True)).logs[0]["message"]
    await prediction.succeed(seconds=2.5)
    # By the URL that the client makes from an id, not the one in the reply.
    assert (await client.status(fake_fal.MODEL, handle.request_id)).metrics["inference_time"] == 2.5
    assert (await handle.get())["seed"] == 7

    await (await client.submit(fake_fal.MODEL, {})).cancel()
    assert fake.predictions[1].status == "canceled"
    handle = await client.submit(fake_fal.MODEL, {})
    await fake.predictions[2].fail("invalid prompt")
    assert (await handle.status()).error == "invalid prompt"
    with pytest.raises(fal_client.FalClientHTTPError, match="out of range"):
        await handle.get()


async def test_doctor_checks_each_task_and_starts_nothing(servers, settings, monkeypatch, tmp_path):
    tasks = load(settings["catalog"]).tasks

    async def check(name, task=None, **values):
        given = Settings.model_construct(scratch_dir=tmp_path, **values)
        [found] = task_checks({name: task or tasks[name]}, given)
        return await found.run()

    assert all([await check(kind) for kind in KINDS])
    assert not any(server.submissions for server in servers.values())
    servers["cog"].health = "SETUP_FAILED"
    with pytest.raises(SetupError, match="SETUP_FAILED"):
        await check("cog")
    with pytest.raises(SetupError, match="COINSLOT_TASK_CALLBACK_URL"):
        await check("cog", tasks["cog"].model_copy(update={"url": "http://cog.invalid"}))
    monkeypatch.setenv(KEY_ENV, "wrong")
    for kind in ("replicate", "fal"):
        with pytest.raises(SetupError, match="401"):
            await check(kind)
    monkeypatch.delenv(KEY_ENV)
    with pytest.raises(SetupError, match=f"{KEY_ENV} is not set"):
        await check("http")
