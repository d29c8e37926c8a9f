import asyncio

from shared.core.batching import Batcher


async def test_what_arrives_during_one_batch_becomes_the_next_within_the_limit():
    batches = []

    async def run(items):
        batches.append(items)
        await asyncio.sleep(0)
        return [ValueError() if item == 3 else item * 10 for item in items]

    batcher = Batcher(run, limit=5, weigh=lambda item: item)
    first = batcher.submit(1)
    await asyncio.sleep(0)
    rest = [batcher.submit(item) for item in (2, 4, 3, 9, 1)]
    rest.pop(1).cancel()
    results = await asyncio.gather(first, *rest, return_exceptions=True)
    assert batches == [[1], [2, 3], [9], [1]]
    assert [result if isinstance(result, int) else type(result) for result in results] == [10, 20, ValueError, 90, 10]
