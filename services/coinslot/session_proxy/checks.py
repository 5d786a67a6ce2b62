"""For `coinslot doctor`."""

from collections.abc import Iterator
from functools import partial
from uuid import uuid4

from coinslot.catalog import load
from coinslot.catalog.backends import Backend
from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import SetupError
from coinslot.session_proxy.calls.backend import BackendClient
from coinslot.session_proxy.jam.backend import GpuBackend
from coinslot.session_proxy.settings import Settings


def checks(settings: Settings) -> Iterator[Check]:
    async def peek() -> str:
        # A peek needs the key, and starts no GPU.
        async with GpuBackend(settings, Clock()) as backend:
            await backend.peek(uuid4())
        return "answers, and takes the key"

    if settings.gpu_url:
        yield Check("GPU backend", peek, "Check COINSLOT_GPU_URL and COINSLOT_GPU_API_KEY.")
    try:
        backends = load(settings.catalog).backends
    except SetupError:
        return  # The catalog has a check of its own.
    for name, table in backends.items():
        advice = f"Is it running at {table.url}, and can this machine reach it?"
        yield Check(f"backend {name}", partial(_try_backend, name, table), advice)


async def _try_backend(name: str, table: Backend) -> str:
    async with BackendClient(name, table) as backend:
        return await backend.check()
