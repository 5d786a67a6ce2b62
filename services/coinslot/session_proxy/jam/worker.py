"""Runs the next step of each session that is due, whether or not a request is waiting."""

from datetime import timedelta
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.chassis.telemetry import tracing
from coinslot.chassis.work.background import Background
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.session_proxy.jam.metering import Metering
from coinslot.session_proxy.jam.rules import queueing
from coinslot.session_proxy.jam.rules.session import Session, State
from coinslot.session_proxy.jam.store import SessionStore
from coinslot.session_proxy.jam.warmup import Warmup

_CLAIM_BATCH = 500
_POLL_SECONDS = 0.25
_RETRY = timedelta(seconds=1)
# The clock's own corrections are much smaller than this.
_CLOCK_STEP = timedelta(seconds=1)


class Worker:
    def __init__(
        self,
        store: SessionStore,
        warmup: Warmup,
        metering: Metering,
        background: Background,
        clock: Clock,
        work: Wakeup,
    ) -> None:
        self._store = store
        self._metering = metering
        self._background = background
        self._clock = clock
        self._work = work
        self._busy: set[UUID] = set()
        self._dispatched_at = clock.now()
        self._steps = {
            State.QUEUED: self._expire,
            State.WARMING: warmup.run,
            State.ACTIVE: metering.tick,
            State.CLOSED: metering.settle,
        }

    async def dispatch(self) -> None:
        """Give each due session a task of its own, so that a step that hangs delays no other."""
        now = self._clock.now()
        if now < self._dispatched_at - _CLOCK_STEP:
            # PostgreSQL's clock has stepped back, which would put off every tick by as much.
            await self._store.make_running_due()
        self._dispatched_at = now
        due = await self._store.claim_due(_CLAIM_BATCH, busy=tuple(self._busy))
        for session in due:
            self._busy.add(session.id)
            self._background.spawn(f"session.{session.state}", self._step(session))
        if len(due) < _CLAIM_BATCH:
            await self._work.wait(min(_POLL_SECONDS, self._metering.seconds_to_next_tick()))

    async def _step(self, session: Session) -> None:
        attributes = {"session.id": str(session.id)}
        began = self._clock.now()
        try:
            traced = tracing.periodic_span if session.state is State.ACTIVE else tracing.span
            with traced(f"session.{session.state}", attributes=attributes):
                await self._steps[session.state](session)
        except Exception:
            await self._store.change(session.id, lambda s: s.due(began + _RETRY))
            raise
        finally:
            self._busy.discard(session.id)
            self._work.wake()

    async def _expire(self, session: Session) -> None:
        await self._store.change(
            session.id, lambda s: queueing.closed_if_abandoned(s, self._clock.now())
        )
