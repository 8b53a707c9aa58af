"""What a simulated request costs with no zone, one and many: python -m benchmarks.zones.speed

The fleets have the same 100 boxes. They fill their storage untimed, and then take turns in one process.
"""

import time

import numpy as np

from benchmarks.harness import Needs, state_needs
from benchmarks.zones.costs import in_zones
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import prepare

_ZONES = (1, 5, 50)
_LENGTH = 30  # title durations, of which the second half is timed
_TURNS = 60


def main() -> None:
    state_needs("speed", Needs(memory_gb=2))
    scenarios = {count: in_zones(*[(1 / count, 100 // count, "20Mbit")] * count) for count in _ZONES}
    scenarios = {0: scenarios[1].replace(zones=[], box_groups=[]), **scenarios}
    runs = {count: Run(prepare(scenario.replace(length=_LENGTH))) for count, scenario in scenarios.items()}
    span, spent = runs[0].span, dict.fromkeys(runs, 0.0)
    for run in runs.values():
        run.play(span / 2)
    for until in np.linspace(span / 2, span, _TURNS + 1)[1:].tolist():
        for count, run in runs.items():
            began = time.process_time()
            run.play(until)
            spent[count] += time.process_time() - began
    each = {count: spent[count] / int((run.requests.times > span / 2).sum()) for count, run in runs.items()}
    print("| zones | microseconds a request | over one zone |\n|---|---|---|")
    for count, seconds in each.items():
        print(f"| {count} | {seconds * 1e6:.1f} | {seconds / each[1]:.2f}x |")


if __name__ == "__main__":
    main()
