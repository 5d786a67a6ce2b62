"""For `coinslot doctor`."""

from collections.abc import Iterator
from uuid import uuid4

from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock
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
