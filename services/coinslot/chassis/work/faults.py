"""What is wrong with a replica that still serves calls: for `/readyz`, `doctor` and the alerts."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.background import logging_failure

log = logging.getLogger(__name__)

# It gives None while all is well, and otherwise says what is wrong and what to do.
FindFault = Callable[[], Awaitable[str | None]]

_TIMEOUT_SECONDS = 2
_FAULT = metrics.meter.create_gauge(
    "coinslot.fault", description="1 while this replica has the fault that the label names."
)


class Faults:
    def __init__(self) -> None:
        self._finders: dict[str, FindFault] = {}
        self._found: dict[str, str | None] = {}

    def watch(self, name: str, find: FindFault) -> None:
        self._finders[name] = find

    async def look(self) -> list[str]:
        await asyncio.gather(*map(self._look_for, self._finders))
        return [fault for fault in self._found.values() if fault]

    async def _look_for(self, name: str) -> None:
        """If the look itself fails, the last finding stands."""
        before = self._found.get(name)
        with logging_failure(f"watch_{name}"):
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                self._found[name] = await self._finders[name]()
        fault = self._found.get(name)
        _FAULT.set(int(bool(fault)), {"fault": name})
        if fault and not before:
            log.warning("fault began", extra={"fault": name, "cause": fault})
        elif before and not fault:
            log.info("fault ended", extra={"fault": name})
