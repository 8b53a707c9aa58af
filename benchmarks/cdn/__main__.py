"""boxfleet and HAProxy with nginx, live, on the same requests: python -m benchmarks.cdn [PART ...]"""

import argparse
import sys

from benchmarks.cdn import files, ladders
from benchmarks.cdn.haproxy import Tuning
from benchmarks.harness import Needs, state_needs
from boxfleet import BoxfleetError

PARTS = (*ladders.FLEETS, *files.WORKLOADS)


def _tuning(text: str) -> Tuning:
    try:
        return Tuning(*map(int, text.split(",")))
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError("it must be like 125,1,4") from None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}")
    parser.add_argument("--tuning", type=_tuning, action="append", metavar="FACTOR,MIN_USES,CONNECTIONS")
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    parser.add_argument("--seeds", type=int, default=4, help="how many, for the ladders")
    parser.add_argument("--at-once", type=int, default=8, help="emulated networks, for the ladders")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    state_needs("cdn", Needs(memory_gb=4, disk_gb=1, descriptors=2048))
    parts, tunings = asked.parts or PARTS, list(dict.fromkeys(asked.tuning or ()))
    try:
        if fleets := [part for part in parts if part in ladders.FLEETS]:
            seeds = range(asked.seed, asked.seed + asked.seeds)
            ladders.measure(fleets, seeds, tunings or ladders.TUNINGS, asked.at_once)
        if workloads := [part for part in parts if part in files.WORKLOADS]:
            files.measure(workloads, asked.seed, tunings or files.TUNINGS)
    except BoxfleetError as error:
        sys.exit(str(error))


main()
