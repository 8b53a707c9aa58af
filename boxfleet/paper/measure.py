"""Simulates the experiments, and turns the runs into the data of the figures."""

import statistics
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from boxfleet.paper.data import SCHEMA, Data, Figure, Line, Panel, Point
from boxfleet.paper.experiments import Curve, Experiment, Settings
from boxfleet.results.admissions import loss_of, origin_load_of
from boxfleet.results.intervals import half_width
from boxfleet.scenario import Scenario
from boxfleet.simulator import simulate_run
from boxfleet.simulator.parallel import map_unordered
from boxfleet.workload.prepare import prepare
from client.load.tally import Tally

_TITLE_GROUPS = 10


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
    tallies = {}
    for position, tally in map_unordered(run_once, [(scenarios[key], run) for key, run in jobs], workers):
        tallies[jobs[position]] = tally
        done += _requests(scenarios[jobs[position][0]])
        progress(done / total, f"{len(tallies)} of {len(jobs)} runs")

    def tallies_of(settings: Settings) -> list[Tally]:
        return [tallies[_key(base, settings), run] for run in range(runs)]

    return Data(SCHEMA, runs, base, [_figure(each, tallies_of, base["titles"]) for each in experiments])


def run_once(job: tuple[Settings, int]) -> Tally:
    settings, run = job
    return simulate_run(prepare(Scenario.from_dict(settings), run))


def _key(base: Settings, settings: Settings) -> str:
    return repr(Scenario.from_dict(base | settings))


def _requests(settings: Settings) -> float:
    return float(settings["boxes"] * settings["slots"] * settings["load"] * settings["length"])


def _figure(experiment: Experiment, tallies_of: Callable[[Settings], list[Tally]], titles: int) -> Figure:
    panels = []
    for chart in experiment.charts:
        series = [each for curve in chart.curves for each in _series(curve, tallies_of, titles)]
        for label, bound in chart.bounds.items():
            series.append(Line(label, "bound", [Point(x, y) for x, y in bound.items()]))
        panels.append(Panel(chart.title, series))
    return Figure(experiment.name, experiment.title, experiment.x, experiment.y, experiment.caption, panels)


def _series(curve: Curve, tallies_of: Callable[[Settings], list[Tally]], titles: int) -> Iterator[Line]:
    if curve.measure != "title_loss":
        read = loss_of if curve.measure == "loss" else origin_load_of
        points = [
            _point(x, [read(tally) or 0.0 for tally in tallies_of(settings)], settings)
            for x, settings in curve.points.items()
        ]
        yield Line(curve.label, "simulated", points)
        return
    (settings,) = curve.points.values()
    requests = np.array([_by_rank(tally.title_requests, titles) for tally in tallies_of(settings)])
    losses = np.array([_by_rank(tally.title_losses, titles) for tally in tallies_of(settings)])
    each = losses.sum(axis=0) / np.maximum(requests.sum(axis=0), 1)
    yield Line(
        curve.label, "titles", [Point(rank, round(loss, 6)) for rank, loss in enumerate(each.tolist(), 1)]
    )
    points = []
    for group in np.array_split(np.arange(len(each)), _TITLE_GROUPS):
        pooled = losses[:, group].sum(axis=1) / np.maximum(requests[:, group].sum(axis=1), 1)
        points.append(_point(float(group.mean()) + 1, pooled.tolist(), settings))
    yield Line(curve.label, "simulated", points)


def _by_rank(counts: dict[int, int], titles: int) -> list[int]:
    return [counts.get(title, 0) for title in range(titles)]


def _point(x: float, samples: list[float], settings: Settings) -> Point:
    spread = round(half_width(samples), 6) if len(samples) > 1 else None
    return Point(
        x, round(statistics.fmean(samples), 6), spread, [round(each, 6) for each in samples], settings
    )
