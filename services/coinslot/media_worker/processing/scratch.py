"""Folders for work in progress. A folder is locked while in use, so unlocked ones are litter."""

import asyncio
import contextlib
import fcntl
import shutil
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from coinslot.media_worker.processing.sandbox import Sandbox

_PREFIX = "coinslot-media-"


class Scratch:
    def __init__(self, parent: Path | None, memory_bytes: int) -> None:
        self._parent = (parent or Path(tempfile.gettempdir())).resolve()
        self._memory_bytes = memory_bytes

    @contextlib.asynccontextmanager
    async def sandbox(self, seconds: float) -> AsyncIterator[Sandbox]:
        self._parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=self._parent))
        with (folder / "locking").open("w") as lock:
            # The lock file is renamed only once it is held, so `tidy` never finds it free.
            fcntl.flock(lock, fcntl.LOCK_EX)
            (folder / "locking").rename(folder / "lock")
            try:
                yield Sandbox(folder, self._memory_bytes, seconds)
            finally:
                await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)

    def tidy(self) -> None:
        """Remove what killed processes left behind."""
        for path in self._parent.glob(f"{_PREFIX}*"):
            with contextlib.suppress(OSError), (path / "lock").open() as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(path)
