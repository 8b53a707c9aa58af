"""Simulates the experiments, and turns the runs into the data of the figures."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from boxfleet.paper.data import SCHEMA, Data, Figure, Panel, Point, Series
from boxfleet.paper.experiments import Curve, Experiment, Settings
from boxfleet.results.admissions import origin_load_of
from boxfleet.results.intervals import half_width
from boxfleet.scenario import Scenario
from boxfleet.simulator import simulate_run
from boxfleet.simulator.parallel import map_unordered
from boxfleet.workload.prepare import prepare

_TITLE_GROUPS = 10


class Outcome(NamedTuple):
    """Of one run."""

    loss: float
    origin_load: float
    title_requests: list[int]  # by rank
    title_losses: list[int]


def measure(
    experiments: Sequence[Experiment],
    base: Settings,
    runs: int,
    workers: int | None,
    progress: Callable[[float, str], None],
) -> Data:
    """`progress` gets the share done and a line of text."""
    curves = [curve for experiment in experiments for chart in experiment.charts for curve in chart.curves]
    scenarios = {
        _key(base, settings): base | settings for curve in curves for settings in curve.points.values()
    }
    jobs = [(key, run) for key in scenarios for run in range(runs)]
    jobs.sort(key=lambda job: -_requests(scenarios[job[0]]))  # so that no core is left with a long one
    total, done = sum(_requests(scenarios[key]) for key, _ in jobs), 0.0
    outcomes = {}
    for position, outcome in map_unordered(run_once, [(scenarios[key], run) for key, run in jobs], workers):
        outcomes[jobs[position]] = outcome
        done += _requests(scenarios[jobs[position][0]])
        progress(done / total, f"{len(outcomes)} of {len(jobs)} runs")

    def outcomes_of(settings: Settings) -> list[Outcome]:
        return [outcomes[_key(base, settings), run] for run in range(runs)]

    return Data(SCHEMA, runs, base, [_figure(experiment, outcomes_of) for experiment in experiments])


def run_once(job: tuple[Settings, int]) -> Outcome:
    settings, run = job
    prepared = prepare(Scenario.from_dict(settings), run)
    tally, titles = simulate_run(prepared), range(len(prepared.names))
    return Outcome(
        (tally.pulled + tally.rejected + tally.interrupted) / tally.requests,
        origin_load_of(tally) or 0.0,
        [tally.title_requests.get(title, 0) for title in titles],
        [tally.title_losses.get(title, 0) for title in titles],
    )


def _key(base: Settings, settings: Settings) -> str:
    return repr(Scenario.from_dict(base | settings))


def _requests(settings: Settings) -> float:
    return float(settings["boxes"] * settings["slots"] * settings["load"] * settings["length"])


def _figure(experiment: Experiment, outcomes_of: Callable[[Settings], list[Outcome]]) -> Figure:
    panels = []
    for chart in experiment.charts:
        series = [each for curve in chart.curves for each in _series(curve, outcomes_of)]
        for label, bound in chart.bounds.items():
            series.append(Series(label, "bound", [Point(x, y) for x, y in bound.items()]))
        panels.append(Panel(chart.title, series))
    return Figure(experiment.name, experiment.title, experiment.x, experiment.y, experiment.caption, panels)


def _series(curve: Curve, outcomes_of: Callable[[Settings], list[Outcome]]) -> Iterator[Series]:
    if curve.measure != "title_loss":
        points = [
            _point(x, [getattr(outcome, curve.measure) for outcome in outcomes_of(settings)], settings)
            for x, settings in curve.points.items()
        ]
        yield Series(curve.label, "simulated", points)
        return
    (settings,) = curve.points.values()
    requests = np.array([outcome.title_requests for outcome in outcomes_of(settings)])
    losses = np.array([outcome.title_losses for outcome in outcomes_of(settings)])
    each = losses.sum(axis=0) / np.maximum(requests.sum(axis=0), 1)
    yield Series(
        curve.label, "titles", [Point(rank, round(loss, 6)) for rank, loss in enumerate(each.tolist(), 1)]
    )
    points = []
    for group in np.array_split(np.arange(len(each)), _TITLE_GROUPS):
        pooled = losses[:, group].sum(axis=1) / np.maximum(requests[:, group].sum(axis=1), 1)
        points.append(_point(float(group.mean()) + 1, pooled.tolist(), settings))
    yield Series(curve.label, "simulated", points)


def _point(x: float, samples: list[float], settings: Settings) -> Point:
    spread = round(half_width(samples), 6) if len(samples) > 1 else None
    return Point(
        x, round(statistics.fmean(samples), 6), spread, [round(each, 6) for each in samples], settings
    )
