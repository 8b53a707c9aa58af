"""The simulator's speed and scale. Rates are of whole processes, from their start to their exit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import Needs, Row, alternate
from benchmarks.origin_load import LADDER
from boxfleet import Scenario
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import prepare

PAPER = Scenario(boxes=4000, titles=500, storage=10, slots=4, load=1, holding="exponential", length=10)
FIXED = PAPER.replace(placement="proportional", admission="idlest")
COLD = Scenario(boxes=4000, titles=4000, storage=10, slots=4, load=0.9, length=2)
LARGE = COLD.replace(boxes=100_000, titles=100_000)


class Finished(NamedTuple):
    seconds: float
    megabytes: float
    output: Any


class Timer:
    """Runs Python as it runs after an install: with its modules already compiled."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._environment = os.environ | {
            "PYTHONPYCACHEPREFIX": self._folder.name,
            "PYTHONDONTWRITEBYTECODE": "",
        }
        self._compiled: set[str] = set()

    def run(self, module: str, *arguments: object) -> Finished:
        command = [sys.executable, "-m", module, *map(str, arguments)]
        began = time.perf_counter()
        with subprocess.Popen(command, env=self._environment, stdout=subprocess.PIPE) as process:
            assert process.stdout is not None
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{' '.join(command)} failed")
        return Finished(time.perf_counter() - began, usage.ru_maxrss / 1000, json.loads(output))

    def file(self, content: object) -> Path:
        path = Path(self._folder.name, "input.json")
        path.write_text(json.dumps(content))
        return path

    def simulate(self, scenario: Scenario) -> Finished:
        """Without a warm-up, so that the result counts every request."""
        if "boxfleet" not in self._compiled:
            self._compiled.add("boxfleet")
            self.simulate(scenario.replace(boxes=10, length=1))
        settings = {"scenario": scenario.replace(warmup=0).to_dict()}
        return self.run("boxfleet", "simulate", self.file(settings), "--json")

    def rate(self, scenario: Scenario) -> float:
        finished = self.simulate(scenario)
        return float(finished.output["requests"] / finished.seconds)

    def simpy_rate(self, length: float = PAPER.length) -> float:
        prepared = prepare(FIXED.replace(length=0.01))
        core = Run(prepared).core
        holders = [list(core.holders(title)) for title in range(FIXED.titles)]
        fleet = {"boxes": FIXED.boxes, "slots": FIXED.slots, "holders": holders}
        path = self.file(fleet | {"popularity": prepared.popularity.tolist()})
        if "simpy" not in self._compiled:
            self._compiled.add("simpy")
            self.run("benchmarks.simpy_model", path, 0.01)
        finished = self.run("benchmarks.simpy_model", path, length)
        return float(finished.output["requests"] / finished.seconds)


def beside_simpy(what: str, scenario: Scenario, rounds: int, aim: str) -> list[Row]:
    """A short run, in which starting up weighs much, and a longer one."""
    timer, rows = Timer(), []
    for length in (10, 40):
        ours, rival = alternate(
            rounds,
            partial(timer.rate, scenario.replace(length=length)),
            partial(timer.simpy_rate, length),
        )
        rows.append(Row(f"simulate: {what}, {length} durations", ours, rival, "/s", "a SimPy model", aim))
    return rows


def plain(rounds: int) -> list[Row]:
    return beside_simpy("proportional, idlest", FIXED, rounds, "3x")


def defaults(rounds: int) -> list[Row]:
    run = Run(prepare(PAPER.replace(warmup=0.5)))
    run.play(run.span)
    tally = run.tally()
    moves = 100 * tally.moves / (tally.served + tally.pulled + tally.rejected)
    return [
        *beside_simpy("the defaults", PAPER, rounds, "1x to 2x"),
        Row("their moves for 100 requests, once full", moves, None, "", "", "at most 40"),
    ]


def chunks(rounds: int) -> list[Row]:
    """One round only, since it takes minutes."""
    timer = Timer()
    before, ours, after = timer.simpy_rate(), timer.simulate(LADDER), timer.simpy_rate()
    rate = ours.output["requests"] / ours.seconds
    return [
        Row("simulate: chunks of the ladder", rate, (before + after) / 2, "/s", "a SimPy model", "1x"),
        Row("that simulation's peak memory", ours.megabytes, None, "MB", "", "under 1,500 MB"),
    ]


def longest_request_ms(scenario: Scenario) -> float:
    """In CPU time, so that other processes are not counted."""
    run = Run(prepare(scenario))
    request, longest = run.core.request, 0.0

    def timed(*arguments: Any) -> Any:
        nonlocal longest
        began = time.thread_time()
        decision = request(*arguments)
        longest = max(longest, time.thread_time() - began)
        return decision

    run.core.request = timed  # type: ignore[assignment]
    run.play(run.span)
    return longest * 1000


def overload(rounds: int) -> list[Row]:
    timer = Timer()
    over, under = (FIXED.replace(admission="exact", load=load) for load in (1.2, 0.8))
    ours, rival = alternate(rounds, partial(timer.rate, over), partial(timer.rate, under))
    return [
        Row("simulate: proportional, exact, load 1.2", ours, rival, "/s", "itself at load 0.8", "0.3x"),
        Row("its slowest request", longest_request_ms(over), None, "ms", "", "no stall"),
    ]


def scale(rounds: int) -> list[Row]:
    timer, peaks = Timer(), []

    def cost_us(scenario: Scenario) -> float:
        finished = timer.simulate(scenario)
        peaks.append(finished.megabytes)
        return float(1e6 * finished.seconds / finished.output["requests"])

    large, small = alternate(rounds, partial(cost_us, LARGE), partial(cost_us, COLD))
    return [
        Row("a request from cold, 100,000 boxes", large, small, "µs", "at 4,000 boxes", "at most 2x"),
        Row("that simulation's peak memory", max(peaks), None, "MB", "", "under 1,500 MB"),
        Row("its slowest request", longest_request_ms(LARGE), None, "ms", "", "at most 5 ms"),
    ]


LINES: dict[str, tuple[Callable[[int], list[Row]], Needs]] = {
    "simulate": (plain, Needs(0.3)),
    "adaptive": (defaults, Needs(0.3)),
    "chunks": (chunks, Needs(1.5)),
    "overload": (overload, Needs(0.3)),
    "scale": (scale, Needs(1.5)),
}
