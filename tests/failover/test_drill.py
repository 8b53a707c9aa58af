"""The short form of `python -m benchmarks.failover`: a lighter load, and no claim about time."""

from benchmarks.failover.drill import BURST_S, FAULTS, run_drill
from tests.support.tools import need


async def test_viewers_come_to_no_harm_in_any_failover(tmp_path):
    need("etcd")
    faults = [fault for fault in FAULTS if fault != "restart_all_of_etcd"]
    found = await run_drill(tmp_path, faults, slowdown=3, streak=2)
    assert list(found.recoveries_s) == faults and len(faults) == 4
    assert found.finished.keys() == {"play", "read", "probe"} and found.failures == []
    assert (found.refetched_bytes, found.lost_copies, found.overbooked) == (0, 0, 0)
    assert 0 < found.burst_s <= BURST_S
