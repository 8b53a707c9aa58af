"""Adaptive players on shaped lines, at boxfleet and at its rival."""

import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean

import boxfleet
from benchmarks.cdn.haproxy import Tuning
from benchmarks.cdn.ladder_caches import run_rival
from benchmarks.roles import print_table
from boxfleet import Result, Scenario
from boxfleet.results.figures import QUALITY, figure, measure_of
from boxfleet.results.intervals import half_width

SCENARIO = Scenario(
    boxes=12,
    uplink="1.8Mbit",
    storage="5.1MB",  # the fleet stores a tenth of the titles' bytes
    titles=48,
    duration="120s",
    chunk="8s",
    renditions=[
        {"rate": "0.1Mbit", "share": 0.2},
        {"rate": "0.25Mbit", "share": 0.45},
        {"rate": "0.5Mbit", "share": 0.35},
    ],
    retention=[[0, 1], [0.1, 0.65], [1, 0.25]],
    player="adaptive",
    load=0.75,
    length=3.5,
    warmup=0.45,
)
FLEETS = {
    "healthy": SCENARIO,
    "slow": SCENARIO.replace(box_groups=[{"count": 9}, {"count": 3, "real_uplink": "0.54Mbit"}]),
}
# Of seven that were tried on another seed: the lowest origin load without stalls, and the lowest of all.
TUNINGS = (Tuning(400, 2, 3), Tuning(400, 2, 100))
MEASURES = ("origin_load", "origin_p95_bit_s", *QUALITY)


def _run(fleet: str, tuning: Tuning | None, seed: int) -> Result:
    scenario = FLEETS[fleet].replace(seed=seed)
    result = run_rival(scenario, tuning) if tuning else boxfleet.run(scenario, emulate=True)
    figures = (figure(name, measure_of(result, name)) for name in MEASURES)
    print(fleet, tuning or "boxfleet", f"seed {seed}:", *figures, sep=" | ", file=sys.stderr, flush=True)
    return result


def _spread(name: str, samples: Sequence[float]) -> str:
    return figure(name, fmean(samples), half_width(samples) if samples[1:] else None)


def _report(fleet: str, results: dict[Tuning | None, list[Result]]) -> None:
    rows, ours = [], results[None]
    for tuning, runs in results.items():
        columns = [_spread(name, [measure_of(run, name) for run in runs]) for name in MEASURES]
        gaps = [run.origin_load - own.origin_load for run, own in zip(runs, ours, strict=True)]
        more = (
            (_spread("origin_load", gaps), f"{fmean(run.live['fullness'] for run in runs):.2f}")
            if tuning
            else ("", "")
        )
        rows.append((tuning or "boxfleet", *columns, *more))
    print_table((fleet, *MEASURES, "origin load over boxfleet's", "held over storage"), rows)
    everyone = [run for runs in results.values() for run in runs]
    print("Viewings:", [run.viewings for run in ours], "failed:", sum(run.failed for run in everyone))
    print(*dict.fromkeys(note for run in everyone for note in run.notes), sep="\n")


def measure(fleets: Sequence[str], seeds: Sequence[int], tunings: Sequence[Tuning], at_once: int) -> None:
    sides = None, *tunings
    with ThreadPoolExecutor(at_once) as pool:
        runs = {
            (fleet, side, seed): pool.submit(_run, fleet, side, seed)
            for seed in seeds
            for fleet in fleets
            for side in sides
        }
    for fleet in fleets:
        _report(fleet, {side: [runs[fleet, side, seed].result() for seed in seeds] for side in sides})
