"""This checkout's speed over another's: python -m benchmarks.release CHECKOUT [NAME ...] [--rounds N]

The checkouts take turns, on this interpreter and its libraries. A simulation is the same command in both,
timed as a whole process. For any other name, each runs its own copy of that benchmark.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

from benchmarks.harness import Needs, state_needs

HERE = Path(__file__).parents[1]
PAPER = "--boxes 4000 --titles 500 --storage 10 --holding exponential --length 20 --warmup 0"
SIMULATIONS = {
    "simulate": "--load 1 --placement proportional --admission idlest",
    "adaptive": "--load 1",
    "overload": "--load 1.2 --placement proportional --admission exact",
}
NAMES = [*SIMULATIONS, "admissions"]


def output(checkout: Path, command: str) -> str:
    return subprocess.run(
        [sys.executable, "-m", *command.split()],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout


def rates(checkout: Path, name: str) -> dict[str, float]:
    if name in SIMULATIONS:
        began = time.perf_counter()
        result = json.loads(output(checkout, f"boxfleet simulate {PAPER} {SIMULATIONS[name]} --json"))
        return {f"simulate {SIMULATIONS[name]}": result["requests"] / (time.perf_counter() - began)}
    table = output(checkout, f"benchmarks {name} --rounds 3")
    rows = re.findall(r"^\| ([^|]+) \| ([\d,.]+)/s \|", table, re.MULTILINE)
    return {what: float(rate.replace(",", "")) for what, rate in rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="NAME", help=f"of: {', '.join(NAMES)}")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    other = arguments.checkout.resolve()
    if not (other / "benchmarks").is_dir():
        parser.error(f"{other} is not a checkout of boxfleet")
    state_needs("release", Needs(memory_gb=3, disk_gb=0.5, descriptors=10_000))
    print("| what | this checkout | the other | ratio | its range |\n|---|---|---|---|---|")
    for name in arguments.names:
        pairs = defaultdict(list)
        for _ in range(arguments.rounds):
            theirs, ours = rates(other, name), rates(HERE, name)
            for what in ours:
                if what in theirs:
                    pairs[what].append((ours[what], theirs[what]))
        if not pairs:
            sys.exit(f"the two checkouts have no rate in common for {name}")
        for what, measured in pairs.items():
            new, old = (median(column) for column in zip(*measured, strict=True))
            ratios = sorted(one / two for one, two in measured)
            spread = f"{ratios[0]:.2f}x to {ratios[-1]:.2f}x"
            print(f"| {what} | {new:,.0f}/s | {old:,.0f}/s | {median(ratios):.2f}x | {spread} |", flush=True)


if __name__ == "__main__":
    main()
