"""The report's plots of what origin load costs: in what viewers get, and at the origin's peak."""

import itertools
from collections.abc import Iterator
from typing import Any, Final

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from boxfleet.comparison.cells import CellResults
from boxfleet.comparison.drawing import COLOURS, MARKERS, STYLE, Plot, add_legend, as_percent, as_svg
from boxfleet.comparison.grid import Point, is_policy_axis, show_series
from boxfleet.results.figures import QUALITY, bit_rate
from boxfleet.results.result import Result

_MOST_SERIES: Final = 14  # in a legend
_MOST_RATES: Final = len(COLOURS)
_UNITS: Final = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_LEAST_REBUFFERING_SHOWN: Final = 0.01  # so that a few milliseconds do not fill the plot


def quality_plots(comparison: CellResults) -> Iterator[Plot]:
    with matplotlib.rc_context(STYLE):
        plots = [Plot("Origin load against what viewers got", as_svg(_against_quality(comparison)))]
        if all(result.origin_rate for result in comparison.results):
            caption = "The origin's rate and, dashed, its 95th percentile, each averaged over the runs"
            caption += f" (the first {_MOST_RATES} cells)" * (len(comparison.results) > _MOST_RATES)
            plots.append(Plot(caption, as_svg(_over_time(comparison))))
    yield from plots


def _name(point: Point, result: Result) -> str:
    return show_series(point)[-60:] or result.scenario.placement


def _series(comparison: CellResults) -> dict[str, list[Result]]:
    """Each cell has a mark of its own. Where there are too many for that, each policy has."""
    series: dict[str, list[Result]] = {}
    for point, result in zip(comparison.points, comparison.results, strict=True):
        if len(comparison.results) > _MOST_SERIES:
            point = {axis: value for axis, value in point.items() if is_policy_axis(axis)}
        series.setdefault(_name(point, result), []).append(result)
    return series if len(series) <= _MOST_SERIES else {"each cell": comparison.results}


def _against_quality(comparison: CellResults) -> Figure:
    series = _series(comparison)
    figure = Figure(figsize=(9.6, 3.7 + 0.25 * (len(series) // 3)), layout="constrained")
    stalls, picture = panels = figure.subplots(1, 2)
    for panel, measure in zip(panels, ("rebuffering", "mean_bit_s"), strict=True):
        marks = zip(series.items(), itertools.cycle(COLOURS), itertools.cycle(MARKERS))
        for (name, results), colour, marker in marks:
            _mark(panel, measure, results, label=name, color=colour, marker=marker)
        loads = [
            result.origin_load + (result.ci95 or {}).get("origin_load", 0) for result in comparison.results
        ]
        panel.set_xlim(0, 1.1 * max(0.01, *loads))
        panel.set_title(QUALITY[measure].name)
        panel.set_xlabel("origin load")
        panel.xaxis.set_major_formatter(as_percent)
        panel.grid()
    top = max(_LEAST_REBUFFERING_SHOWN, stalls.get_ylim()[1])
    stalls.set_ylim(-0.03 * top, top)
    stalls.yaxis.set_major_formatter(as_percent)
    picture.set_ylim(0, 1.1 * picture.get_ylim()[1])
    picture.yaxis.set_major_formatter(lambda rate, _: bit_rate(rate))
    add_legend(figure)
    return figure


def _mark(panel: Axes, measure: str, results: list[Result], **style: Any) -> None:
    known = [(result, value) for result in results if (value := result.quality[measure]) is not None]
    loads, values = [result.origin_load for result, _ in known], [value for _, value in known]
    panel.plot(loads, values, linestyle="none", markersize=7, markerfacecolor="none", **style)
    for result, value in known:
        if result.ci95:
            load, across, up = result.origin_load, result.ci95["origin_load"], result.ci95.get(measure, 0)
            panel.hlines(value, load - across, load + across, style["color"], linewidth=1)
            panel.vlines(load, max(0, value - up), value + up, style["color"], linewidth=1)


def _over_time(comparison: CellResults) -> Figure:
    figure = Figure(figsize=(9.6, 3.6), layout="constrained")
    panel = figure.subplots()
    rates = [result.origin_rate for result in comparison.results if result.origin_rate]
    longest_s = max(rate["step_s"] * len(rate["bit_s"]) for rate in rates)
    unit, unit_s = next((unit, size) for unit, size in _UNITS if longest_s >= 5 * size or size == 1)
    for point, result, colour in zip(comparison.points, comparison.results, COLOURS, strict=False):
        assert result.origin_rate is not None and result.origin_p95_bit_s is not None
        bit_s, step_s = result.origin_rate["bit_s"], result.origin_rate["step_s"]
        edges = [step * step_s / unit_s for step in range(len(bit_s) + 1)]
        panel.stairs(bit_s, edges, baseline=None, color=colour, linewidth=1.3, label=_name(point, result))
        panel.hlines(result.origin_p95_bit_s, 0, edges[-1], colour, "dashed", linewidth=1)
    panel.set_xlim(left=0)
    panel.set_ylim(0, max(1000.0, 1.05 * panel.get_ylim()[1]))
    panel.set_xlabel(f"{unit} after the warm-up")
    panel.yaxis.set_major_formatter(lambda rate, _: bit_rate(rate))
    panel.grid(axis="y")
    add_legend(figure)
    return figure
