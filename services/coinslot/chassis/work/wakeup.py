"""A signal that ends a background loop's wait early."""

import asyncio

from coinslot.chassis.clock import Clock


class Wakeup:
    """Lets a loop sleep until there is work, or until it is time to look anyway."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._signalled = asyncio.Event()

    def wake(self) -> None:
        self._signalled.set()

    async def wait(self, seconds: float) -> None:
        waits = [
            asyncio.ensure_future(self._signalled.wait()),
            asyncio.ensure_future(self._clock.sleep(seconds)),
        ]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()
        self._signalled.clear()
