"""examples/restyle, on Cog's real server and a real `coinslot up`."""

import asyncio
import os
import signal
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from PIL import Image

from coinslot.local.ports import LOOPBACK, free_port
from tests.clock import eventually
from tests.media_worker import asset_client
from tests.media_worker.editor import charges
from tests.media_worker.remote.client import submit
from tests.notifier.client import listening
from tests.processes import Up
from tests.stack import ok

pytestmark = pytest.mark.long

EXAMPLE = Path(__file__).parents[3] / "examples" / "restyle"
SLOW_TASK = """
[tasks.slow]
kind = "cog"
url = "http://127.0.0.1:5000"
unit = "credits"
per_second = 0.1
max_seconds = 60
fields = ["image", "steps"]
"""
SEPIA_WHITE = (245, 222, 179)


@asynccontextmanager
async def cog_server(port, log):
    env = os.environ | {
        "PORT": str(port),
        "COG_PREDICT_TYPE_STUB": "predictor.py:Restyle",
        "NO_PROXY": LOOPBACK,
        "PYTHONDONTWRITEBYTECODE": "1",
        "TMPDIR": str(log.parent),
        # Cog starts the model with the first `python` that it finds.
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    with log.open("w") as file:
        command = (sys.executable, "-m", "cog.server.http", "--host", LOOPBACK)
        process = await asyncio.create_subprocess_exec(
            *command, cwd=EXAMPLE, env=env, stdout=file, stderr=file
        )
    try:
        yield
    finally:
        process.terminate()
        await process.wait()


async def has_progress(job):
    async def progressed():
        return (await job.now())["progress"] > 0

    await eventually(progressed)


async def test_the_example_runs_is_charged_once_and_outlives_its_worker(tmp_path):
    port, log = free_port(), tmp_path / "cog.log"
    catalog = (EXAMPLE / "catalog.toml").read_text() + SLOW_TASK
    (tmp_path / "catalog.toml").write_text(catalog.replace(":5000", f":{port}"))
    picture = asset_client.halves(tmp_path / "in.png", (255, 255, 255), (0, 0, 0))
    env = {"COINSLOT_CATALOG": str(tmp_path / "catalog.toml"), "COINSLOT_JOB_LEASE_SECONDS": "3"}
    async with Up(tmp_path / "data", **env) as up:
        user = await up.sign_in("demo")
        image = {"asset_id": await asset_client.added(user, picture)}
        async with listening(up, user, "/api/v1/jobs/stream") as stream:
            # Before Cog has started, so it is waited for.
            first = await submit(user, "restyle", image=image, prompt="sepia")
            async with cog_server(port, log):
                progress = []
                while (event := (await stream.next()).data)["status"] in ("queued", "running"):
                    progress.append(event["progress"])
                done = await first.reaches("completed", attempts=1)
                assert any(0 < share < 1 for share in progress)
                result = await asset_client.picture_at(done["output"])
                assert result.getpixel((2, 2)) == SEPIA_WHITE

                resumed = await submit(user, "restyle", image=image)
                await has_progress(resumed)
                os.kill(up.pid_of("media-worker --role worker"), signal.SIGKILL)
                await resumed.reaches("completed", attempts=1)

                slow = await submit(user, "slow", image=image, steps=100)
                await has_progress(slow)
                ok(await slow.cancel())
                broken = await submit(user, "slow", image=image, steps="many")
                await broken.reaches("failed")
                paid = {job: amount for _, amount, job in await charges(user)}
                # Ten seconds of work would have cost 1.
                assert 0 < paid.pop(slow.id) < 0.9
                assert paid == {first.id: 4, resumed.id: 4}

                script = (EXAMPLE / "client.py").read_text().replace(":8000", f":{up.port}")
                client = await asyncio.create_subprocess_exec(
                    *(sys.executable, "-c", script, picture),
                    cwd=tmp_path,
                    env=os.environ | {"NO_PROXY": LOOPBACK},
                    stdout=asyncio.subprocess.PIPE,
                )
                assert b"restyled.png cost 4 credits" in (await client.communicate())[0]
                assert Image.open(tmp_path / "restyled.png").getpixel((2, 2)) == SEPIA_WHITE
    assert log.read_text().count("Starting prediction") == 5
