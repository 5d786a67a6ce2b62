"""Services keep PostgreSQL's time, whatever their own machine says."""

import asyncio
import time

import pytest

from coinslot.chassis.db.clock import DatabaseClock

pytestmark = pytest.mark.services("auth")


@pytest.mark.parametrize(("step", "side"), [(-300, "behind"), (300, "ahead of")])
async def test_a_wrong_wall_clock_is_reported_and_not_used(stack, monkeypatch, step, side):
    database, true_time = stack.hosts["auth"].database, time.time
    running = DatabaseClock(database)
    assert await running.find_fault() is None
    with monkeypatch.context() as wrong:
        wrong.setattr(time, "time", lambda: true_time() + step)
        started_wrong = DatabaseClock(database)
    await started_wrong.synchronize()
    for clock in (running, started_wrong):
        assert abs(clock.now().timestamp() - true_time()) < 5

    monkeypatch.setattr(time, "time", lambda: true_time() + step)
    assert f"300 s {side} PostgreSQL's" in await running.find_fault()


async def test_a_slow_reply_does_not_move_the_clock():
    class Slow:
        async def fetch(self, _sql):
            await asyncio.sleep(0.05)
            now = time.time()
            await asyncio.sleep(0.2)
            return [(now,)]

    clock = DatabaseClock(Slow())
    before = clock.real_timestamp() - time.monotonic()
    await clock.synchronize()
    assert clock.real_timestamp() - time.monotonic() == pytest.approx(before, abs=0.04)
