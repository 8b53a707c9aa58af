"""Plays a scenario through the tracker's own core, in virtual time."""

from collections.abc import Callable
from typing import Any

from boxfleet.policies.loading import check_policies
from boxfleet.results.result import Result, make_result
from boxfleet.scenario import Scenario
from boxfleet.scenario.lines import RATES, line_settings, refuse_lines
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import Prepared, prepare
from boxfleet.workload.sources import read_sources
from boxfleet_wire.errors import InputError
from client.load.tally import Tally

__all__ = ["check_simulable", "simulate", "simulate_run"]

Progress = Callable[[float], None]


def simulate(
    scenario: Scenario | None = None, /, *, progress: Progress | None = None, **settings: Any
) -> Result:
    """Simulate a scenario, with `settings` changed: `simulate(boxes=200, placement="lru")`.

    `progress` is called now and then with the share that is done.
    """
    scenario = scenario.replace(**settings) if scenario else Scenario.from_dict(settings)
    check_simulable(scenario)
    check_policies(scenario)
    sources = read_sources(scenario)
    first = prepare(scenario, 0, sources=sources)
    runs = scenario.runs
    tallies: list[Tally] = []

    def report(done: float) -> None:
        if progress:
            progress((len(tallies) + done) / runs)

    for run in range(runs):
        tallies.append(simulate_run(prepare(scenario, run, sources=sources) if run else first, report))
    return make_result(scenario, tallies, first)


def check_simulable(scenario: Scenario) -> None:
    refuse_lines(scenario, "the simulator", honoured=RATES)
    if scenario.player == "adaptive":
        raise InputError("the simulator cannot honour --player adaptive; leave it out, or use `boxfleet run`")


def simulate_run(prepared: Prepared, progress: Progress | None = None) -> Tally:
    if any(line_settings(prepared.scenario)):
        from boxfleet.simulator.limited_run import LimitedRun

        run: Run = LimitedRun(prepared)
    else:
        run = Run(prepared)
    run.play(run.span, progress)
    return run.tally()
