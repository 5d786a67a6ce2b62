import asyncio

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
