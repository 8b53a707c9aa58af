"""Fleets on lines that are not as declared: python -m benchmarks.lines [CASE ...]"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from statistics import fmean

from benchmarks.harness import Needs, state_needs
from benchmarks.lines.cases import CASES, SLOW
from benchmarks.lines.trial import Seen, run_trial
from benchmarks.roles import print_table
from boxfleet import BoxfleetError, simulate
from boxfleet.results.figures import figure, measure_of

MEASURES = ("rebuffering", "stalled_viewings", "start_delay_s", "mean_bit_s")


def _run(name: str, seed: int) -> Seen:
    trial, remark = CASES[name]
    seen = run_trial(replace(trial, scenario=trial.scenario.replace(seed=seed)))
    result = seen.result
    figures = (f"{each} {measure_of(result, each):.4g}" for each in MEASURES)
    counts = f"{result.viewings} viewings, {result.failed} failed"
    words = f"{name}, seed {seed}", f"origin_load {seen.origin_load:.3f}", *figures, counts, remark(seen)
    print(*words, *result.notes, sep=" | ", file=sys.stderr, flush=True)
    return seen


def _simulated(seed: int) -> Seen:
    result = simulate(SLOW, seed=seed)
    return Seen(result, result.origin_load, [], [])


def _row(name: str, runs: list[Seen]) -> tuple[str, ...]:
    means = (figure(each, fmean(measure_of(run.result, each) for run in runs)) for each in MEASURES)
    return name, f"{fmean(run.origin_load for run in runs):.3f}", *means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE", help=f"of: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--at-once", type=int, default=6, help="fleets that run side by side")
    asked = parser.parse_args()
    if unknown := set(asked.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    state_needs("lines", Needs(memory_gb=0.8 * asked.at_once, disk_gb=0.3 * asked.at_once, descriptors=1024))
    try:
        with ThreadPoolExecutor(asked.at_once) as pool:
            runs = {name: [pool.submit(_run, name, seed) for seed in asked.seeds] for name in asked.cases}
        rows = [_row(name, [run.result() for run in own]) for name, own in runs.items()]
    except BoxfleetError as error:
        sys.exit(str(error))
    if "slow" in runs:
        rows.append(_row("slow, simulated", [_simulated(seed) for seed in asked.seeds]))
    print_table(("", "origin_load", *MEASURES), rows)


main()
