"""Speed and scale, each figure beside its rival: python -m benchmarks [NAME ...] [--rounds N]"""

import argparse
import os
import platform

from benchmarks import admissions, box, redirects, simulation
from benchmarks.harness import Needs, Row, state_needs

LINES = {
    **simulation.LINES,
    "admissions": (admissions.measure, Needs(memory_gb=3, disk_gb=0.5, descriptors=10_000)),
    "redirects": (redirects.measure, Needs(memory_gb=1.5, descriptors=1024)),
    "upload": (box.upload, Needs(memory_gb=0.5, disk_gb=0.3)),
    "memory": (box.memory, Needs(memory_gb=0.5, disk_gb=11)),
}


def _figure(value: float | None, unit: str) -> str:
    return "" if value is None else f"{value:,.{0 if value >= 100 else 1}f} {unit}".replace(" /", "/")


def _show(row: Row) -> None:
    ratio = f"{row.ours / row.rival:.2f}x" if row.rival else ""
    cells = (
        row.what,
        _figure(row.ours, row.unit),
        row.against,
        _figure(row.rival, row.unit),
        ratio,
        row.target,
    )
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(LINES)}")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(LINES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    for name in arguments.names or LINES:
        state_needs(name, LINES[name][1])
    print(
        f"{os.cpu_count()} cores, Python {platform.python_version()}, medians of {arguments.rounds} rounds\n"
    )
    print("| what | boxfleet | against | its figure | ratio | aim |\n|---|---|---|---|---|---|")
    for name in arguments.names or LINES:
        for row in LINES[name][0](arguments.rounds):
            _show(row)


main()
