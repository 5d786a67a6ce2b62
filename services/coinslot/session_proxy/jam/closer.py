"""Closes sessions on the backend. A close that fails is tried again, after the slot is freed."""

import logging

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Transient
from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.background import Background
from coinslot.session_proxy.jam.backend import GpuBackend
from coinslot.session_proxy.jam.rules import closing
from coinslot.session_proxy.jam.rules.closing import CloseStep
from coinslot.session_proxy.jam.rules.running import Peek
from coinslot.session_proxy.jam.rules.session import Session
from coinslot.session_proxy.jam.store import SessionStore

log = logging.getLogger(__name__)

_CLAIM_BATCH = 200
_POLL_SECONDS = 1

_GIVEN_UP = metrics.counter(
    "coinslot.gpu.closes_given_up", "Sessions whose container went before it was told to close."
)


class Closer:
    def __init__(
        self, store: SessionStore, backend: GpuBackend, background: Background, clock: Clock
    ) -> None:
        self._store = store
        self._backend = backend
        self._background = background
        self._clock = clock

    async def try_once(self, session: Session, peek: Peek | None) -> bool:
        """Whether the backend was told just now. `peek` is None if the peek failed."""
        step = closing.next_step(session, peek, self._clock.now())
        if session.close_done or step is CloseStep.WAIT:
            return False
        if step is CloseStep.SEND:
            try:
                await self._backend.close(session.id, session.close_reason or "", session.extras)
            except Transient as error:
                log.warning("close failed", extra={"session_id": session.id, "cause": error.detail})
                return False
        await self._store.change(session.id, closing.done)
        if step is CloseStep.GIVE_UP:
            _GIVEN_UP.add(1)
            log.warning("close given up", extra={"session_id": session.id})
        return step is CloseStep.SEND

    async def retry_due(self) -> None:
        for session in await self._store.claim_closes(_CLAIM_BATCH):
            self._background.spawn("close_on_backend", self._retry(session))
        await self._clock.sleep(_POLL_SECONDS)

    async def _retry(self, session: Session) -> None:
        began = self._clock.now()
        try:
            peek = Peek(await self._backend.peek(session.id), began)
        except Transient:
            peek = None
        if not await self.try_once(session, peek):
            await self._store.change(session.id, lambda s: closing.postponed(s, began))
