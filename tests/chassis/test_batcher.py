import asyncio

import pytest

from coinslot.chassis.errors import Unavailable
from coinslot.chassis.work import batcher as batcher_module
from coinslot.chassis.work.batcher import Batcher


async def doubled(items):
    return [(2 * item, len(items)) for item in items]


async def test_a_lone_item_does_not_linger():
    batcher = Batcher("test", doubled, linger_seconds=3600)
    for item in (1, 2):
        assert await asyncio.gather(batcher.do(item), batcher.run_batch()) == [(2 * item, 1), None]


async def test_a_busy_batcher_lingers_for_a_late_item():
    batcher = Batcher("test", doubled, linger_seconds=0.01)
    # `gather` starts these in order, so the third item comes after the batch has begun.
    results = await asyncio.gather(batcher.do(1), batcher.do(2), batcher.run_batch(), batcher.do(3))
    assert results == [(2, 3), (4, 3), None, (6, 3)]


async def test_a_stuck_batch_holds_up_no_other_and_fails_in_the_end(monkeypatch):
    monkeypatch.setattr(batcher_module, "PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(batcher_module, "TIMEOUT_SECONDS", 0.3)

    async def stuck_on_one(items):
        if items == [1]:
            await asyncio.Event().wait()
        return items

    batcher = Batcher("test", stuck_on_one)
    stuck = asyncio.create_task(batcher.do(1))
    await batcher.run_batch()
    assert await asyncio.gather(batcher.do(2), batcher.run_batch()) == [2, None]
    assert not stuck.done()
    with pytest.raises(Unavailable):
        await stuck


async def test_only_so_many_batches_are_away_and_a_stop_cancels_them(monkeypatch):
    monkeypatch.setattr(batcher_module, "PATIENCE_SECONDS", 0)
    away = set()

    async def stuck(items):
        away.update(items)
        try:
            await asyncio.Event().wait()
        finally:
            away.difference_update(items)

    batcher, calls = Batcher("test", stuck), []
    for item in range(batcher_module.MAX_AWAY + 1):
        calls.append(asyncio.create_task(batcher.do(item)))
        sending = asyncio.create_task(batcher.run_batch())
        await asyncio.wait([sending], timeout=0.05)
    assert len(away) == batcher_module.MAX_AWAY
    for task in (sending, *calls):
        task.cancel()
    await asyncio.wait([sending, *calls])
    assert not away
