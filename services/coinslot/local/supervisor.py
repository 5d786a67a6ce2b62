"""Starts child processes, starts them again when they die, and leaves none behind."""

import asyncio
import contextlib
import os
import signal
import sys
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from coinslot.chassis.errors import SetupError

READY_TIMEOUT_SECONDS = 120
STOP_TIMEOUT_SECONDS = 30
MAX_LOG_BYTES = 50 * 1024 * 1024

_LAUNCHER = Path(__file__).with_name("launch.py")
_POLL_SECONDS = 0.05
_FAULT_POLL_SECONDS = 2
_FIRST_DELAY_SECONDS, _MAX_DELAY_SECONDS = 0.1, 5.0


@dataclass(frozen=True)
class Child:
    name: str
    command: Sequence[str | Path]
    env: Mapping[str, str] = field(default_factory=dict)
    stop_signal: signal.Signals = signal.SIGTERM
    # A user id and a group id, to run as instead of root.
    owner: tuple[int, int] | None = None
    inherited_fds: Sequence[int] = ()
    # Asked while it runs. It gives a fault that only a restart cures, or None.
    needs_restart: Callable[[], Awaitable[str | None]] | None = None


class _NeedsRestart(Exception):
    pass


class Supervisor:
    """Children stop in the reverse order of their start; those started together, together."""

    def __init__(self, logs: Path, report: Callable[[str], object] = lambda _: None) -> None:
        self._logs = logs
        self._report = report
        self._groups: list[list[asyncio.Task[None]]] = []

    async def __aenter__(self) -> Self:
        self._logs.mkdir(exist_ok=True)
        return self

    async def __aexit__(self, *_: object) -> None:
        for group in reversed(self._groups):
            for task in group:
                task.cancel()
            await asyncio.gather(*group, return_exceptions=True)

    async def run(self, child: Child) -> None:
        """Run a child to its end, which must be a good one."""
        if await self._live(child) != 0:
            raise self._failure(child)

    async def start(self, *children: Child, ready: Callable[[], Awaitable[bool]]) -> None:
        """Start children and wait until they are ready. Only from then on is a death survived."""
        is_ready = asyncio.Event()
        group = [asyncio.create_task(self._keep_alive(child, is_ready)) for child in children]
        self._groups.append(group)
        deadline = time.monotonic() + READY_TIMEOUT_SECONDS
        while not await ready():
            ended, _ = await asyncio.wait(
                group, timeout=_POLL_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            for task in ended:
                task.result()
            if time.monotonic() > deadline:
                names = ", ".join(child.name for child in children)
                raise SetupError(
                    f"Not ready after {READY_TIMEOUT_SECONDS} s: {names}. See {self._logs}."
                )
        is_ready.set()

    async def _keep_alive(self, child: Child, is_ready: asyncio.Event) -> None:
        delay = _FIRST_DELAY_SECONDS
        while True:
            started = time.monotonic()
            try:
                ending = f"ended with status {await self._live(child)}"
            except _NeedsRestart as fault:
                ending = str(fault)
            except OSError as error:
                if not is_ready.is_set():
                    raise
                ending = f"could not start ({error.strerror})"
            if not is_ready.is_set():
                raise self._failure(child)
            # Our own output may be on a disk that is full.
            with contextlib.suppress(OSError):
                self._report(f"{child.name} {ending}; starting it again.")
            crash_loop = time.monotonic() - started < _MAX_DELAY_SECONDS
            delay = min(2 * delay, _MAX_DELAY_SECONDS) if crash_loop else _FIRST_DELAY_SECONDS
            await asyncio.sleep(delay)

    async def _live(self, child: Child) -> int:
        process = await self._spawn(child)
        try:
            while child.needs_restart:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_FAULT_POLL_SECONDS):
                        return await process.wait()
                if fault := await child.needs_restart():
                    raise _NeedsRestart(fault)
            return await process.wait()
        except (asyncio.CancelledError, _NeedsRestart):
            with contextlib.suppress(ProcessLookupError):
                process.send_signal(child.stop_signal)
                try:
                    await asyncio.wait_for(process.wait(), STOP_TIMEOUT_SECONDS)
                except TimeoutError:
                    os.killpg(process.pid, signal.SIGKILL)
                    await process.wait()
            raise

    async def _spawn(self, child: Child) -> asyncio.subprocess.Process:
        path = self._log_of(child)
        if path.exists() and path.stat().st_size > MAX_LOG_BYTES:
            path.replace(path.with_suffix(".log.1"))
        owner = ":".join(map(str, child.owner or ()))
        with path.open("ab") as log:
            return await asyncio.create_subprocess_exec(
                *(sys.executable, "-I", "-S", _LAUNCHER),
                *(str(os.getpid()), str(child.stop_signal.value), owner, *child.command),
                env={**os.environ, **child.env},
                cwd="/" if child.owner else None,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=child.inherited_fds,
                # So that Ctrl-C reaches only us, and the children stop in order.
                start_new_session=True,
            )

    def _log_of(self, child: Child) -> Path:
        return self._logs / f"{child.name}.log"

    def _failure(self, child: Child) -> SetupError:
        log = self._log_of(child)
        last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
        return SetupError(f"{child.name} did not start: {last_line} (see {log})")
