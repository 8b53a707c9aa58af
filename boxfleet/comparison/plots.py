"""The report's plots of cost, origin load and loss."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from boxfleet.comparison.cells import CellResults, class_names
from boxfleet.comparison.drawing import COLOURS, INK, MARKERS, STYLE, Plot, add_legend, as_percent, as_svg
from boxfleet.comparison.grid import Point, is_policy_axis, show_point, show_series, show_value
from boxfleet.results.figures import percent
from boxfleet.results.result import Result
from boxfleet.units import parse_bytes
from boxfleet_wire.errors import InputError

MOST_PLOTS = 12
_MOST_LINES = 10
_MOST_BARS = 30
Cells = Sequence[tuple[Point, Result]]


class Measure(NamedTuple):
    """What is drawn of each result: a value, half its confidence interval, and its floor."""

    title: str
    read: Callable[[Result], tuple[float, float, float | None]]


def _overall(title: str, measure: str, floor: str | None = None) -> Measure:
    def read(result: Result) -> tuple[float, float, float | None]:
        lowest = getattr(result, floor) if floor else None
        return getattr(result, measure), (result.ci95 or {}).get(measure, 0.0), lowest

    return Measure(title, read)


def _of_class(name: str) -> Measure:
    def read(result: Result) -> tuple[float, float, None]:
        entry = result.by_class.get(name, {})
        loss = math.nan if entry.get("loss") is None else entry["loss"]
        return loss, (entry.get("ci95") or {}).get("loss", 0.0), None

    return Measure(f"Loss of {name}", read)


def plots(comparison: CellResults) -> Iterator[Plot]:
    """A line for each policy along the numeric axis with most values; bars if there is no such axis."""
    axes = comparison.axes
    cells = list(zip(comparison.points, comparison.results, strict=True))
    numeric = [
        axis for axis in axes if axis != "seed" and all(_number(value) is not None for value in axes[axis])
    ]
    across = max(numeric, key=lambda axis: (not is_policy_axis(axis), len(axes[axis])), default=None)
    others = [axis for axis in axes if axis != across]
    within = [axis for axis in others if is_policy_axis(axis)] or others[:1]
    apart = [axis for axis in others if axis not in within]
    classes = class_names(comparison)
    sets = [[_overall("Origin load", "origin_load", "origin_floor"), _overall("Loss", "loss", "floor")]]
    if comparison.has_zones:
        sets.insert(0, [_overall("Cost", "cost", "cost_floor"), _overall("Crossing", "crossing")])
    sets += [list(map(_of_class, classes))] * bool(classes)
    for facet, members in _grouped(cells, apart):
        series = _grouped(members, within)
        step = _MOST_LINES if across else _MOST_BARS
        for start, panels in itertools.product(range(0, len(series), step), sets):
            in_plot = series[start : start + step]
            with matplotlib.rc_context(STYLE):
                if across:
                    svg = as_svg(_lines(in_plot, panels, across, axes[across]))
                else:
                    svg = as_svg(_bars(in_plot, panels, comparison.results[0]))
            yield Plot(f"With {show_point(facet)}" if facet else "", svg)


def _number(value: Any) -> float | None:
    """Where a value lies on its axis, if anywhere. A storage may be written like 50GB."""
    for read in (float, parse_bytes):
        with contextlib.suppress(TypeError, ValueError, InputError):
            return number if math.isfinite(number := float(read(value))) else None
    return None


def _grouped(cells: Cells, axes: Sequence[str]) -> list[tuple[Point, Cells]]:
    groups: dict[str, tuple[Point, list[tuple[Point, Result]]]] = {}
    for point, result in cells:
        shared = {axis: point[axis] for axis in axes if axis in point}
        groups.setdefault(repr(shared), (shared, []))[1].append((point, result))
    return list(groups.values())


def _lines(
    series: Sequence[tuple[Point, Cells]], panels: Sequence[Measure], across: str, values: Sequence[Any]
) -> Figure:
    figure = Figure(figsize=(9.6, 3.7 + 0.25 * (len(series) // 4)), layout="constrained")
    ticks = {_number(value) or 0.0: value for value in values}
    for panel, (title, read) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        floors: dict[float, list[float | None]] = {}
        for (name, cells), colour, marker in zip(series, itertools.cycle(COLOURS), itertools.cycle(MARKERS)):
            # A policy that has no use for this axis has one result, which holds all along it.
            along = [
                (x, read(result))
                for x in sorted(ticks)
                for point, result in cells
                if _number(point.get(across, x)) == x
            ]
            errors = [error for _, (_, error, _) in along]
            panel.errorbar(
                [x for x, _ in along],
                [value for _, (value, _, _) in along],
                errors if any(errors) else None,
                label=show_series(name) or None,
                color=colour,
                marker=marker,
                markersize=6,
                markerfacecolor="none",  # so that lines that coincide still show
                capsize=2.5,
            )
            for x, (_, _, floor) in along:
                floors.setdefault(x, []).append(floor)
        lowest = {
            x: min(floor or 0.0 for floor in own) for x, own in sorted(floors.items()) if None not in own
        }
        if lowest:
            panel.plot(list(lowest), list(lowest.values()), "--", color=INK, linewidth=1, label="floor")
        _along(panel, across, ticks)
        panel.set_title(title)
        panel.set_ylim(bottom=0)
        panel.yaxis.set_major_formatter(as_percent)
        panel.grid(axis="y")
    add_legend(figure)
    return figure


def _along(panel: Axes, across: str, ticks: dict[float, Any]) -> None:
    if min(ticks) > 0 and max(ticks) / min(ticks) >= 16:
        panel.set_xscale("log")
        panel.xaxis.set_minor_locator(NullLocator())
    marked = sorted(ticks)[:: len(ticks) // 10 + 1]
    panel.set_xticks(marked, [show_value(across, ticks[x]) for x in marked])
    panel.set_xlabel(across.replace("_", " ").replace(".", " option "))


def _bars(series: Sequence[tuple[Point, Cells]], panels: Sequence[Measure], first: Result) -> Figure:
    figure = Figure(figsize=(9.6, 1.1 + 0.36 * len(series)), layout="constrained")
    names = [show_series(name)[-48:] or first.scenario.placement for name, _ in series]
    results = [cells[0][1] for _, cells in series]
    rows = range(len(results))
    drawn = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for panel, (title, read) in zip(drawn, panels, strict=True):
        values, errors, lowest = zip(*map(read, results), strict=True)
        bars = panel.barh(
            rows, values, 0.62, xerr=errors if any(errors) else None, color="#5b9bd0", ecolor=INK
        )
        panel.bar_label(bars, ["" if math.isnan(value) else percent(value) for value in values], padding=5)
        floors = {row: floor for row, floor in enumerate(lowest) if floor is not None}
        if floors:
            panel.plot(
                list(floors.values()),
                list(floors),
                "D",
                color=COLOURS[1],
                markersize=5,
                label="floor",
                clip_on=False,
            )
            if not figure.legends:
                figure.legend(loc="outside lower right", frameon=False)
        panel.set_title(title)
        panel.set_yticks(rows, names)
        panel.set_ylim(len(results) - 0.5, -0.5)
        panel.set_xlim(0, 1.2 * max(0.001, *floors.values(), *map(sum, zip(values, errors, strict=True))))
        panel.tick_params(axis="y", length=0)
        panel.xaxis.set_major_formatter(as_percent)
        panel.grid(axis="x")
    return figure
