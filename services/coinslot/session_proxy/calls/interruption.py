"""Ends a block of code from outside it."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from coinslot.chassis.errors import Error

Interrupt = Callable[[Error], None]


@asynccontextmanager
async def interruptible(seconds: float, at_the_limit: type[Error]) -> AsyncIterator[Interrupt]:
    """The block raises the first error that it is interrupted with. Afterwards, that is a no-op."""
    cause: Error | None = None
    over = False

    def interrupt(error: Error) -> None:
        nonlocal cause
        if not (over or cause or limit.expired()):
            cause = error
            limit.reschedule(0)

    try:
        async with asyncio.timeout(seconds) as limit:
            yield interrupt
    except TimeoutError:
        raise cause or at_the_limit() from None
    finally:
        over = True
