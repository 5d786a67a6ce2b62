import os
import signal
import socket
import stat

import openai
import psutil
import pytest
import soundfile

from coinslot.chassis import registry
from coinslot.local.ports import LOOPBACK, free_port
from tests.clock import eventually
from tests.processes import Up, coinslot
from tests.stack import ok, refusal


def all_gone(processes):
    def alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(alive, processes))


async def test_each_service_is_a_process_and_everything_listens_on_loopback(up):
    assert len({up.pid_of(service) for service in registry.SERVICES} - {None}) == len(
        registry.SERVICES
    )
    listening = {
        connection.laddr.ip.removeprefix("::ffff:")
        for child in psutil.Process(up.process.pid).children()
        for connection in child.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert listening == {LOOPBACK}


async def test_only_its_owner_can_read_the_data_folder(up):
    for name in (".", "secrets.json", "environment.json", "nats", "postgres"):
        assert stat.S_IMODE((up.data_dir / name).stat().st_mode) & 0o077 == 0


async def test_the_demo_records_a_jam_and_the_ledger_verifies(up, tmp_path):
    status, output = await coinslot("demo", "--url", up.url, "--chunks", 2, cwd=tmp_path)
    assert status == 0, output
    assert "Total charged" in output
    assert "gpu_session" in output
    audio, rate = soundfile.read(tmp_path / "jam.wav")
    assert len(audio) / rate == 16
    assert abs(audio).max() > 0.1
    assert (await coinslot("ledger", "verify", "--data-dir", up.data_dir))[0] == 0


async def test_with_no_catalog_the_simulator_sells_a_chat_by_the_token(up):
    user = await up.sign_in()
    ask = {"model": "parrot", "messages": [{"role": "user", "content": "Hello"}]}
    async with openai.AsyncOpenAI(base_url=f"{up.url}/proxy/simulator", api_key=user.token) as app:
        whole = await app.chat.completions.create(**ask)
        stream = await app.chat.completions.create(**ask, stream=True, max_tokens=2)
        words = [part.choices[0].delta.content async for part in stream if part.choices]
    assert "simulator" in whole.choices[0].message.content
    assert words == ["This is"]
    refusal(await user.post("/proxy/simulator/chat/completions", json=ask | {"model": "x"}), 404)

    async def both_are_charged():
        units = ok(await user.get("/api/v1/credits"))["credits"]
        [left] = (one["available"] for one in units if one["unit"] == "tokens")
        return left == 50_000 - whole.usage.total_tokens - whole.usage.prompt_tokens - 2

    await eventually(both_are_charged)


async def test_a_folder_in_use_is_one_clear_line(up):
    status, output = await coinslot("up", "--port", free_port(), "--data-dir", up.data_dir)
    assert (status, output.count("\n")) == (1, 1)
    assert f"{up.data_dir} is in use" in output
    assert up.environment


@pytest.mark.server
async def test_a_taken_port_is_one_clear_line(tmp_path):
    with socket.create_server((LOOPBACK, free_port())) as taken:
        port = taken.getsockname()[1]
        status, output = await coinslot("up", "--port", port, cwd=tmp_path)
    assert (status, output.count("\n")) == (1, 1)
    assert f"port {port}: address already in use" in output


@pytest.mark.parametrize(
    ("name", "value"), [("COINSLOT_MODE", "staging"), ("COINSLOT_GRACE_SECONDS", "soon")]
)
@pytest.mark.long
async def test_a_bad_setting_is_one_line_that_names_it(tmp_path, name, value):
    status, output = await coinslot("up", "--port", free_port(), cwd=tmp_path, **{name: value})
    assert (status, output.count("\n")) == (1, 1)
    assert name in output


@pytest.mark.long
async def test_it_survives_deaths_keeps_its_data_and_leaves_no_process(tmp_path):
    own = Up(tmp_path / "the owner's $data é")
    async with own:
        user = await own.sign_in()
        await user.post("/credits/set", json={"seconds": 42})
        headers = {"authorization": f"Bearer {user.token}"}

        async def balance_is_kept():
            response = await own.http.get("/credits/balance", headers=headers)
            return response.json().get("balance_seconds") == 42

        children = psutil.Process(own.process.pid).children()
        victims = [child for child in children if child.name() in ("postgres", "nats-server")]
        assert len(victims) == 2
        for victim in (*victims, psutil.Process(own.pid_of("billing-ledger"))):
            victim.kill()
        await eventually(lambda: all_gone(victims))
        await eventually(balance_is_kept, timeout=60)
        processes = own.children()
        own.process.send_signal(signal.SIGINT)
        assert await own.process.wait() == 0
        assert all_gone(processes)

    assert (await coinslot("ledger", "verify", "--data-dir", own.data_dir))[0] == 0

    async with own:
        assert await balance_is_kept()
        processes = own.children()
        os.kill(own.process.pid, signal.SIGKILL)
        await eventually(lambda: all_gone(processes))
