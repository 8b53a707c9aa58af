"""`python -m benchmarks.failover` takes under two minutes, and needs Debian's etcd-server."""

import logging
import sys
import tempfile
from pathlib import Path

from benchmarks.failover.drill import BURST_S, FAULTS, run_drill
from benchmarks.harness import Needs, state_needs
from boxfleet.serving.process import run_loop

MOST_RECOVERY_S = 5.0


def tell(fault, seconds):
    print(f"| {fault.replace('_', ' ')} | {seconds:.1f} s |", flush=True)


def main():
    logging.disable(logging.WARNING)
    state_needs("failover", Needs(0.6, 0.6, 1024))
    print("| fault | until boxes serve new viewings |\n|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        found = run_loop(run_drill(Path(folder), FAULTS, tell=tell))
    print(
        f"\n{found.finished['play']} HLS viewings with {found.stalls} stalls, {found.finished['read']} by "
        f"Viewer and {found.finished['probe']} probes finished; {len(found.failures)} failed.\n"
        f"Boxes lost {found.lost_copies} copies, fetched {found.refetched_bytes} bytes from the origin "
        f"again, and had no uplink for {found.overbooked} leases.\n"
        f"None ran more than {found.burst_s:.2f} s ahead of its uplink; pacing allows {BURST_S} s.",
        *found.failures,
        sep="\n",
    )
    is_slow = max(found.recoveries_s.values()) > MOST_RECOVERY_S
    harm = found.failures or found.lost_copies or found.refetched_bytes or found.overbooked
    return int(bool(is_slow or harm or found.burst_s > BURST_S))


if __name__ == "__main__":
    sys.exit(main())
