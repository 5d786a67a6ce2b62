import asyncio
import contextlib
import os
import socket
import subprocess
import sys

import httpx

from tests.clock import eventually

COMMAND = [sys.executable, "-m", "coinslot.local.simulator", "--port"]


def environment(**settings):
    return {k: v for k, v in os.environ.items() if not k.startswith("COINSLOT_")} | settings


async def test_the_process_takes_its_settings_and_exits_quietly_on_sigterm_mid_warmup():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    env = environment(
        COINSLOT_GPU_API_KEY="key",
        COINSLOT_SIMULATOR_WARMUP_SECONDS="100",
        COINSLOT_SIMULATOR_SCALEDOWN_SECONDS="45",
    )
    process = subprocess.Popen(
        [*COMMAND, str(port)], env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    http = httpx.AsyncClient(
        base_url=f"http://127.0.0.1:{port}", headers={"X-API-Key": "key"}, trust_env=False
    )

    async def peek():
        with contextlib.suppress(httpx.ConnectError):
            return (await http.get("/status/peek", params={"session_id": "s"})).json()

    try:
        assert (await eventually(peek))["scaledown_window_seconds"] == 45
        warmup = asyncio.create_task(http.post("/warmup"))
        await peek()
        process.terminate()
        assert process.communicate(timeout=5) == (b"", None)
        assert process.returncode == 0
        await asyncio.gather(warmup, return_exceptions=True)
    finally:
        process.kill()
        await http.aclose()


def test_a_missing_key_is_one_line_that_names_it():
    run = subprocess.run([*COMMAND, "0"], env=environment(), capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (1, "COINSLOT_GPU_API_KEY: Field required\n")
