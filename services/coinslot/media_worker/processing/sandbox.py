"""Runs the programs that read untrusted media, bounded in time and memory."""

import asyncio
import contextlib
import os
import signal
import sys
from asyncio.subprocess import DEVNULL, PIPE
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from coinslot.chassis.telemetry import tracing
from coinslot.media_worker.errors import ChildCrashed, ChildFailed, TooDemanding

# Told the share of some work that is done, from 0 to 1.
Progress = Callable[[float], object]

# For a child that does only small sums: NumPy would start a thread, with its memory, for each core.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}

_CONFINE = Path(__file__).with_name("confine.py")
_INHERITED = (
    *("PATH", "HOME", "LANG", "TMPDIR", "PYTHONPATH", "XDG_CACHE_HOME", "FONTCONFIG_FILE"),
    *("LD_LIBRARY_PATH", "VK_DRIVER_FILES"),
)
_COMPLAINT_BYTES = 1000
_STOPPED_READING = (BrokenPipeError, ConnectionResetError)
_CRASHES = (-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGBUS, -signal.SIGFPE)


@dataclass(frozen=True)
class Pipes:
    stdin: asyncio.StreamWriter
    stdout: asyncio.StreamReader


@dataclass(frozen=True)
class Sandbox:
    """Children run in `folder`, and see none of our secrets. Each has `seconds` to finish."""

    folder: Path
    memory_bytes: int
    seconds: float

    @contextlib.asynccontextmanager
    async def run(
        self,
        name: str,
        command: Sequence[str | Path],
        *,
        fed: bool = False,
        env: Mapping[str, str] | None = None,
    ) -> AsyncIterator[Pipes]:
        """The block reads the child's output to its end. If the block fails, the child dies."""
        with tracing.client_span(f"step.{name}", {}):
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-I", "-S", _CONFINE, str(os.getpid()), str(self.memory_bytes)),
                *command,
                cwd=self.folder,
                env={n: os.environ[n] for n in _INHERITED if n in os.environ} | dict(env or {}),
                stdin=PIPE if fed else DEVNULL,
                stdout=PIPE,
                stderr=PIPE,
            )
            stdout = cast(asyncio.StreamReader, process.stdout)
            complaint = asyncio.create_task(_tail(cast(asyncio.StreamReader, process.stderr)))
            try:
                async with asyncio.timeout(self.seconds):
                    # A child that stops reading has failed, and its status says how.
                    with contextlib.suppress(*(_STOPPED_READING if fed else ())):
                        yield Pipes(cast(asyncio.StreamWriter, process.stdin), stdout)
                    status = await process.wait()
            except TimeoutError:
                raise TooDemanding from None
            finally:
                if process.returncode is None:
                    with contextlib.suppress(ProcessLookupError):
                        process.kill()
                    # asyncio sees no end to a child whose output is still unread.
                    await _tail(stdout)
                    await process.wait()
            if status != 0:
                failure = ChildCrashed if status in _CRASHES else ChildFailed
                raise failure(f"{name} ended with status {status}: {await complaint}")


async def together(*works: Awaitable[object]) -> None:
    """Like a task group, but it raises the first failure as it is."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def python(module: str) -> list[str]:
    # -P keeps the files of the child's folder from shadowing modules.
    return [sys.executable, "-P", "-m", module]


async def _tail(stream: asyncio.StreamReader) -> str:
    tail = b""
    while chunk := await stream.read(65536):
        tail = (tail + chunk)[-_COMPLAINT_BYTES:]
    return tail.decode(errors="replace").strip()
