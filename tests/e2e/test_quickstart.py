"""Runs the commands of docs/quickstart.md, from the wheel, with only the ports changed."""

import asyncio
import contextlib
import json
import os
import re
import signal
from asyncio.subprocess import PIPE, STDOUT

import psutil
import pytest

from coinslot.local.ports import free_port, listens
from tests.clock import eventually
from tests.e2e.wheels import ROOT
from tests.processes import command_of
from tests.programs import program

pytestmark = pytest.mark.long


@contextlib.asynccontextmanager
async def terminal(commands, cwd, env):
    shell = await asyncio.create_subprocess_exec(
        *("bash", "-euo", "pipefail", "-c", commands),
        cwd=cwd,
        env=env,
        stdout=PIPE,
        stderr=STDOUT,
        start_new_session=True,
    )
    try:
        yield shell
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGTERM)
        await shell.communicate()


def parsed(line):
    """JSON's keys come in any order."""
    with contextlib.suppress(ValueError):
        return json.loads(line)
    return line


async def test_the_guide_leads_from_nothing_to_a_charge(embedded, tmp_path):
    program("jq")
    port, backend_port = free_port(), free_port()
    guide = (ROOT / "docs" / "quickstart.md").read_text()
    guide = guide.replace(":8000", f":{port}").replace(":9000", f":{backend_port}")
    start, backend, *steps = re.findall(r"```sh\n(.*?)\n```", guide, re.DOTALL)
    env = os.environ | {
        "PATH": f"{embedded}:{os.environ['PATH']}",
        "XDG_CONFIG_HOME": str(tmp_path),
    }
    start = start.replace("cd shop", f"cd shop && sed -i s/:9000/:{backend_port}/ catalog.toml")
    backend = backend.replace(" &", f" {backend_port} & wait")

    async with terminal(f"{start} --port {port}", tmp_path, env) as first:
        banner = (await first.stdout.readuntil(b"Ctrl-C")).decode()
        assert ("test-purchases" in banner, "demo --url" in banner) == (True, False)
        started = [command_of(one) for one in psutil.Process(first.pid).children(True)]
        assert not [one for one in started if "simulator" in one or "--role worker" in one]

        async with terminal(backend, tmp_path / "shop", env):
            await eventually(lambda: listens(backend_port))
            commands = "\n".join([*steps, "coinslot doctor", "coinslot ledger verify"])
            async with terminal(commands, tmp_path / "shop", env) as second:
                output = (await second.stdout.read()).decode()
                assert await second.wait() == 0, output

    promised = re.findall(r"^# (.*)", "\n".join(steps), re.MULTILINE)
    printed = map(parsed, output.splitlines())
    assert promised[-1] == "112"
    # `in` moves along the iterator, so the order counts.
    assert all(parsed(line) in printed for line in promised), output
