"""Emulated lines, beside the simulator and beside hls.js: python -m benchmarks.network [PART ...]"""

import argparse
import sys
from pathlib import Path

from benchmarks.harness import Needs, state_needs
from benchmarks.network import frozen, lossy, players
from boxfleet import BoxfleetError

PARTS = {"players": players.measure, "lossy": lossy.measure, "frozen": frozen.measure}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}")
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    state_needs("network", Needs(memory_gb=4, disk_gb=1.5, descriptors=1024))
    print("TCP congestion control:", Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text())
    try:
        for part in asked.parts or PARTS:
            PARTS[part](asked.seed)
    except BoxfleetError as error:
        sys.exit(str(error))


main()
