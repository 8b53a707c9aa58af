"""The simulator's speed and scale. Rates are of CPU time, set-up and warm-up left out."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import simpy

from benchmarks.harness import Row, alternate
from boxfleet import Scenario
from boxfleet.prepare import prepare
from boxfleet.simulator.run import Run

PAPER = Scenario(
    boxes=4000, titles=500, storage=10, slots=4, load=1, holding="exponential", duration=1,
    placement="proportional", admission="idlest",
)  # fmt: skip
WARM_UP = 4  # title durations
STRETCH = 3  # timed in each round


class SimPyModel:
    """The same fleet and placement as a plain SimPy program: a process a viewer, numpy for the idlest."""

    def __init__(self, scenario: Scenario) -> None:
        prepared = prepare(scenario.replace(length=1))
        core = Run(prepared).core
        self.holders = [np.array(list(core.holders(title)), dtype=int) for title in range(scenario.titles)]
        self.free = np.full(scenario.boxes, scenario.slots)
        self.requests = self.lost = 0
        self.env = simpy.Environment()
        self.env.process(self.arrivals(prepared.popularity, (scenario.load or 0) * self.free.sum()))

    def arrivals(self, popularity: Any, rate: float) -> Generator[simpy.Event, None, None]:
        rng, batch = np.random.default_rng(0), 4096
        while True:
            titles = rng.choice(len(popularity), batch, p=popularity).tolist()
            gaps, holds = rng.exponential(1 / rate, batch).tolist(), rng.exponential(1, batch).tolist()
            for title, gap, hold in zip(titles, gaps, holds, strict=True):
                yield self.env.timeout(gap)
                self.requests += 1
                self.env.process(self.viewer(title, hold))

    def viewer(self, title: int, hold: float) -> Generator[simpy.Event, None, None]:
        holders = self.holders[title]
        box = holders[self.free[holders].argmax()] if len(holders) else None
        if box is None or not self.free[box]:
            self.lost += 1
            return
        self.free[box] -= 1
        yield self.env.timeout(hold)
        self.free[box] += 1


def simpy_rate() -> Callable[[], float]:
    model = SimPyModel(PAPER)
    model.env.run(WARM_UP)

    def measure() -> float:
        before, began = model.requests, time.process_time()
        model.env.run(model.env.now + STRETCH)
        return (model.requests - before) / (time.process_time() - began)

    return measure


class OurRate:
    """Each call plays the next stretch of one warm run, and gives requests a second."""

    def __init__(
        self, scenario: Scenario, rounds: int, warm_up: float = WARM_UP, stretch: float = STRETCH
    ) -> None:
        self.run = Run(prepare(scenario.replace(length=warm_up + rounds * stretch)))
        self.run.play(warm_up)
        self.now, self.stretch = warm_up, stretch

    def __call__(self) -> float:
        first, last = np.searchsorted(self.run.prepared.workload.times, [self.now, self.now + self.stretch])
        self.now += self.stretch
        began = time.process_time()
        self.run.play(self.now)
        return int(last - first) / (time.process_time() - began)


def plain(rounds: int) -> list[Row]:
    ours, rival = alternate(rounds, OurRate(PAPER, rounds), simpy_rate())
    return [Row("simulate: proportional, idlest, load 1", ours, rival, "/s", "a SimPy model", "3x to 5x")]


def adaptive(rounds: int) -> list[Row]:
    scenario = PAPER.replace(placement="adaptive", admission="exact")
    ours, rival = alternate(rounds, OurRate(scenario, rounds, warm_up=12), simpy_rate())
    return [Row("simulate: adaptive, exact, load 1", ours, rival, "/s", "a SimPy model", "1.5x")]


def longest_request_ms(scenario: Scenario) -> float:
    run = Run(prepare(scenario.replace(length=WARM_UP)))
    request, longest = run.core.request, 0.0

    def timed(*arguments: Any) -> Any:
        nonlocal longest
        began = time.thread_time()
        streams = request(*arguments)
        longest = max(longest, time.thread_time() - began)
        return streams

    run.core.request = timed  # type: ignore[method-assign, assignment]
    run.play(WARM_UP)
    return longest * 1000


def overload(rounds: int) -> list[Row]:
    over, under = (PAPER.replace(admission="exact", load=load) for load in (1.2, 0.8))
    ours, rival = alternate(rounds, OurRate(over, rounds), OurRate(under, rounds))
    return [
        Row("simulate: proportional, exact, load 1.2", ours, rival, "/s", "itself at load 0.8", "0.3x"),
        Row("its slowest request", longest_request_ms(over), None, "ms", "", "no stall"),
    ]


def scale(rounds: int) -> list[Row]:
    """In a process of its own, whose peak memory is then the large fleet's."""
    command = [sys.executable, "-m", "benchmarks.simulation", str(rounds)]
    large, small, megabytes = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    what = "a request at 100,000 boxes and titles"
    return [
        Row(what, 1e6 / large, 1e6 / small, "µs", "at 4,000 boxes", "at most 3x"),
        Row("that simulation's peak memory", megabytes, None, "MB", "", "under 1,500 MB"),
    ]


def _measure_scale(rounds: int) -> list[float]:
    # Fixed holding fills the fleet within one title duration, which keeps the warm-up affordable.
    small = PAPER.replace(holding="fixed")
    large = small.replace(boxes=100_000, titles=100_000)
    rates = alternate(rounds, OurRate(large, rounds, warm_up=1.2, stretch=0.15), OurRate(small, rounds))
    return [*rates, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000]


LINES: dict[str, Callable[[int], list[Row]]] = {
    "simulate": plain,
    "adaptive": adaptive,
    "overload": overload,
    "scale": scale,
}

if __name__ == "__main__":
    print(json.dumps(_measure_scale(int(sys.argv[1]))))
