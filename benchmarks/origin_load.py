"""Origin load and moves a request, by policy and workload: python -m benchmarks.origin_load [--trace FILE]"""

import argparse
import os
import sys

from benchmarks.harness import Needs, state_needs
from boxfleet import BoxfleetError, Scenario, simulate
from boxfleet.simulator.parallel import map_unordered

STEADY = Scenario(boxes=200, storage=10, slots=4, length=400, warmup=0.5)
WORKLOADS = {
    "small": STEADY.replace(titles=500, load=0.9),
    "tight": STEADY.replace(titles=2000, load=0.9),
    "long tail": STEADY.replace(titles=10_000, load=0.8),
    "drifting": STEADY.replace(titles=2000, load=0.9, drift=0.01),
}
LADDER = Scenario(
    boxes=100,
    uplink="20Mbit",
    storage="13.56GB",
    titles=4000,
    duration="40m",
    chunk="1m",
    load=0.8,
    length=200,
    warmup=0.5,
    retention=[[0, 1], [0.05, 0.65], [1, 0.25]],
    switching=0.1,
    renditions=[
        {"rate": f"{megabits}Mbit", "share": share}
        for megabits, share in ((0.8, 0.1), (1.5, 0.2), (3, 0.4), (6, 0.3))
    ],
)
LADDERS = {
    "ladder": LADDER,
    "ladder, drifting": LADDER.replace(drift=0.01),
    "ladder, 1,000 titles": LADDER.replace(titles=1000),
}
POLICIES = [
    {"placement": "adaptive", "admission": "bounded"},
    {"placement": "adaptive", "admission": "exact"},
    {"placement": "lru", "admission": "exact"},
    {"placement": "lru", "admission": "idlest"},
    {"placement": "lru", "admission": "hash-ring"},
    {"placement": "proportional", "admission": "exact"},
    {"placement": "demand-driven", "admission": "heuristic", "max_moves": 1},
]


def cell(settings: dict[str, object]) -> str:
    result = simulate(Scenario.from_dict(settings))
    digits = 4 if result.origin_load < 0.01 else 3
    return f"{result.origin_load:.{digits}f} ({result.moves / result.requests:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trace", metavar="FILE", help="adds a column: these requests on 100 boxes")
    parser.add_argument("--ladders", action="store_true", help="ladders, under the defaults and `lru`")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", metavar="PLACEMENT", choices=[policy["placement"] for policy in POLICIES])
    parser.add_argument("--workers", type=int, help="default: one a core")
    arguments = parser.parse_args()
    workers = arguments.workers or os.cpu_count() or 1
    state_needs("origin_load", Needs(memory_gb=min(workers, 5) * (2.3 if arguments.ladders else 0.3)))
    workloads = dict(LADDERS if arguments.ladders else WORKLOADS)
    if arguments.trace:
        workloads["trace"] = Scenario(boxes=100, storage=10, slots=4, trace=arguments.trace)

    from benchmarks.origin_load import cell  # by a name that the workers can import

    print(f"| placement, admission | {' | '.join(workloads)} |\n|---|{'---|' * len(workloads)}")
    for policy in (POLICIES[0], POLICIES[2]) if arguments.ladders else POLICIES:
        if arguments.only in (None, policy["placement"]):
            jobs = [
                workload.replace(runs=arguments.runs, **policy).to_dict() for workload in workloads.values()
            ]
            cells = [text for _, text in sorted(map_unordered(cell, jobs, arguments.workers))]
            print(f"| `{policy['placement']}`, `{policy['admission']}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    try:
        main()
    except BoxfleetError as error:
        sys.exit(str(error))
