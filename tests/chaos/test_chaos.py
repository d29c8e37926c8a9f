from tests.chaos.run import Chaos


async def test_a_short_run_of_every_fault_loses_and_doubles_nothing(stores, tmp_path):
    assert await Chaos(stores, tmp_path, seed=1, events=1500, rounds=1, outage_s=3).run()
