"""A fleet of which a quarter has lines at 30% of what is declared, emulated and simulated."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

import boxfleet
from benchmarks.roles import print_table
from boxfleet.results.figures import figure, measure_of

SEEDS = 5
MEASURES = ("origin_load", "rebuffering", "stalled_viewings", "start_delay_s")
SCENARIO = boxfleet.load_scenario(Path(__file__).parents[2] / "examples/slow-lines.toml")


def measure(first_seed: int) -> None:
    scenarios = [SCENARIO.replace(seed=seed) for seed in range(first_seed, first_seed + SEEDS)]
    with ThreadPoolExecutor(SEEDS) as pool:
        live = list(pool.map(lambda scenario: boxfleet.run(scenario, emulate=True), scenarios))
    rows = []
    for name, results in (("emulated", live), ("simulated", list(map(boxfleet.simulate, scenarios)))):
        values = [[measure_of(result, each) for each in MEASURES] for result in results]
        labels = [*(f"seed {result.scenario.seed}" for result in results), "mean"]
        for label, row in zip(labels, [*values, map(fmean, zip(*values, strict=True))], strict=True):
            rows.append((f"{name}, {label}", *map(figure, MEASURES, row)))
    print_table(("", *MEASURES), rows)
    for result in live:
        print(
            f"seed {result.scenario.seed}: {result.viewings} viewings, {result.failed} failed.", *result.notes
        )
