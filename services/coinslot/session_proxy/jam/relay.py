"""Passes an app's calls to its container, and records whether the container served them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Transient
from coinslot.chassis.work.background import Background, logging_failure
from coinslot.session_proxy.jam.backend import MAX_PARSED_CHUNK_BYTES, GpuBackend
from coinslot.session_proxy.jam.errors import BackendTimedOut, JamConflict, JamRefused
from coinslot.session_proxy.jam.forms import Fields
from coinslot.session_proxy.jam.rules import outages
from coinslot.session_proxy.jam.rules.session import Session
from coinslot.session_proxy.jam.store import SessionStore

# The backend answers a call without input within 8 s, so one that takes this long has stalled.
STALLED_SECONDS = 12

# Coinslot validates these fields fully, so a call with no others can't fail by the app's doing.
_HARMLESS_FIELDS = {"keepalive", "timeout_seconds", "chunk_index"}
_ROUTES_WITHOUT_INPUT = ("/status", "/jam/next", "/jam/consume", "/jam/stop")
# A session's served calls are recorded at most this often, unless one changes something more.
_RECORD_INTERVAL = timedelta(seconds=1)


@dataclass(frozen=True)
class Relay:
    backend: GpuBackend
    store: SessionStore
    background: Background
    clock: Clock

    async def post(self, session: Session, route: str, fields: Fields) -> dict[str, Any]:
        async with self._recording_failure(session, route, fields):
            reply = await self.backend.relay(route, session.id, fields)
        await self._record_served(session, route)
        return reply

    async def next_chunk(self, session: Session, fields: Fields) -> bytes:
        async with self._recording_failure(session, "/jam/next", fields):
            body = await self.backend.next_chunk(session.id, fields)
        await self._record_served(session, "/jam/next", chunk=len(body) > MAX_PARSED_CHUNK_BYTES)
        return body

    @asynccontextmanager
    async def _recording_failure(
        self, session: Session, route: str, fields: Fields
    ) -> AsyncIterator[None]:
        began = self.clock.now()

        def stalled() -> None:
            if not _has_input(route, fields):
                self.background.spawn("record_call", self._record_failed(session, began))

        # The app may hang up before the call times out, or the call may be answered very late.
        timer = asyncio.get_running_loop().call_later(STALLED_SECONDS, stalled)
        try:
            yield
        except (JamRefused, JamConflict):
            await self._record_served(session, route)
            raise
        except Transient as error:
            if await self._is_outage(session, route, fields, error):
                await self._record_failed(session, began)
            raise
        finally:
            timer.cancel()

    async def _is_outage(
        self, session: Session, route: str, fields: Fields, error: Transient
    ) -> bool:
        """An app must not get free time by sending something that makes the backend fail."""
        if not _has_input(route, fields):
            return True
        if route == "/jam/start" and outages.excuses_failed_start(session, self.clock.now()):
            return True
        try:
            await self.backend.probe(session.id)
        except BackendTimedOut:
            # After a quick failure, a slow probe is only waiting behind the app's other calls.
            return isinstance(error, BackendTimedOut)
        except Transient:
            return True
        return False

    async def _record_failed(self, session: Session, began: datetime) -> None:
        now = self.clock.now()
        with logging_failure("record_call"):
            await self.store.change(session.id, lambda s: outages.call_failed(s, began, now))

    async def _record_served(self, session: Session, route: str, *, chunk: bool = False) -> None:
        now, contact, jam_call = self.clock.now(), session.contact, route.startswith("/jam/")

        async def record() -> None:
            with logging_failure("record_call"):
                await self.store.change_in_batch(
                    session.id,
                    lambda s: outages.call_served(s, now, jam_call=jam_call, chunk=chunk),
                )

        recorded_at = contact.chunk_at if chunk else contact.served_at
        if contact.failing_since or (jam_call and not contact.jammed):
            await record()
        elif recorded_at is None or now - recorded_at >= _RECORD_INTERVAL:
            # Nothing depends on this at once, so the app's reply doesn't wait for the database.
            self.background.spawn("record_call", record())


def _has_input(route: str, fields: Fields) -> bool:
    """Whether the call carries anything of the app's that could make the backend fail."""
    return route not in _ROUTES_WITHOUT_INPUT or not dict(fields).keys() <= _HARMLESS_FIELDS
