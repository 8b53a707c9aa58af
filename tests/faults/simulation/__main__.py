"""`python -m tests.faults.simulation` runs 10,000 seeds; `--replay SEED` tells one seed's story."""

import argparse
import logging
import sys
import time
from collections import Counter

from benchmarks.harness import Needs, state_needs
from tests.faults.simulation import World


def replay(seed):
    world = World(seed, lambda line: print(f"{world.clock.now:7.3f} {line}"))
    scenario = world.scenario
    print(f"{scenario.placement}, {scenario.admission}, {scenario.mode}, {world.stripes} stripes")
    world.run()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--replay", type=int, metavar="SEED")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # of the faults themselves
    if arguments.replay is not None:
        return replay(arguments.replay)
    state_needs("faults", Needs(memory_gb=0.3))
    counts, failures, began = Counter(), 0, time.process_time()
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        try:
            counts.update(World(seed).run())
        except Exception as error:
            failures += 1
            print(f"--replay {seed}: {error!r:.200}", flush=True)
    faults = sum(counts[fault.__name__] for fault in {*World.FAULTS, *World.ELECTION_FAULTS})
    print(", ".join(f"{name} {count:,}" for name, count in sorted(counts.items()) if count))
    print(
        f"{arguments.seeds:,} seeds, {faults:,} faults, {failures:,} failures, "
        f"{time.process_time() - began:.0f} CPU seconds"
    )
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
