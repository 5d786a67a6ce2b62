"""`coinslot up` as a user runs it: real processes, on the real clock."""

import asyncio
import contextlib
import os
import secrets
import signal
import sys
from asyncio.subprocess import PIPE, STDOUT
from pathlib import Path

import psutil

from coinslot.chassis.clock import Clock
from coinslot.chassis.rpc.client import Peers
from coinslot.chassis.security.credentials import OPERATOR, Credential
from coinslot.chassis.settings import Settings
from coinslot.local.data_dir import DataDir
from coinslot.local.ports import LOOPBACK, answers, free_port
from tests.clock import eventually
from tests.stack import User, http_client

COINSLOT = Path(sys.executable).with_name("coinslot")


def forget_own_settings():
    """A developer's own settings must not point a test at a real database, GPU or collector."""
    for name in [name for name in os.environ if name.upper().startswith(("COINSLOT_", "OTEL_"))]:
        del os.environ[name]


async def coinslot(*arguments, cwd=None, **env):
    """Run the command to its end, and return its exit status and all that it printed."""
    process = await asyncio.create_subprocess_exec(
        COINSLOT, *map(str, arguments), env=os.environ | env, cwd=cwd, stdout=PIPE, stderr=STDOUT
    )
    try:
        output, _ = await asyncio.wait_for(process.communicate(), 120)
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
    return process.returncode, output.decode()


def command_of(process):
    """Empty if the process has just ended."""
    with contextlib.suppress(psutil.Error):
        return " ".join(process.cmdline())
    return ""


def children_running(text):
    return [child for child in psutil.Process().children() if text in command_of(child)]


class Up:
    """Use it with `async with`, as often as needed: it keeps its port and its data."""

    def __init__(self, data_dir, program=COINSLOT, options=(), host=LOOPBACK, **env):
        self.data_dir = data_dir
        self.port = free_port()
        self.url = f"http://{host}:{self.port}"
        self._options = options if host == LOOPBACK else (*options, "--host", host)
        self._program = program
        self._env = env

    async def __aenter__(self):
        self.process = await asyncio.create_subprocess_exec(
            *(self._program, "up", "--port", str(self.port), "--data-dir", self.data_dir),
            *self._options,
            env=os.environ | self._env,
            cwd=self.data_dir.parent,
            stdout=PIPE,
            stderr=STDOUT,
        )
        self.http, self._peers = http_client(self.url), None
        try:
            first_line = (await self.process.stdout.readline()).decode()
            assert self.url in first_line, first_line
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_):
        await self.http.aclose()
        if self._peers:
            await self._peers.close()
        with contextlib.suppress(ProcessLookupError):
            self.process.send_signal(signal.SIGTERM)
        await self.process.communicate()

    @property
    def environment(self):
        """The stack's `COINSLOT_*` variables, with the operator's key."""
        return DataDir(self.data_dir).environment()

    def stub(self, stub_type):
        """A gRPC client with the operator's credential."""
        if self._peers is None:
            env = self.environment
            addresses = Settings(addresses=env["COINSLOT_ADDRESSES"])
            credential = Credential(OPERATOR, env["COINSLOT_SERVICE_KEY"], Clock())
            self._peers = Peers(addresses.address_of, credential)
        return self._peers.stub(stub_type)

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def pid_of(self, service):
        """The id of a service's process, or None between two of its lives."""
        ending = f"serve {service}"
        return next((c.pid for c in self.children() if command_of(c).endswith(ending)), None)

    async def ready(self):
        await eventually(lambda: answers(self.port, "/readyz"), timeout=60)

    async def sign_in(self, name=None):
        return await User(self.http, Clock(), name or secrets.token_hex(6)).sign_in()
