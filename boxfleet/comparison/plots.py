"""The report's plots, as SVG."""

import contextlib
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from boxfleet.comparison.grid import Point, show_point, show_value
from boxfleet.comparison.outcome import Comparison
from boxfleet.result import Result
from boxfleet.summary import percent
from boxfleet_wire.errors import InputError
from boxfleet_wire.units import parse_bytes

POLICY_AXES = ("placement", "admission", "max_moves", "push_probability", "counter_boxes", "sampler")
MOST_PLOTS = 12
_ROLES = ("placement", "admission")
_MEASURES = {"origin_load": "Origin load", "loss": "Loss"}
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a")  # colour-blind safe
_MARKERS = "os^Dv"
_INK = "#3b4252"
_MOST_LINES = 10
_MOST_BARS = 30
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "boxfleet",
    "text.parse_math": False,
    "font.size": 10,
    "figure.constrained_layout.wspace": 0.06,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.edgecolor": "#a9b0bc",
    "grid.color": "#e6e9ee",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), _INK),
}
Cells = Sequence[tuple[Point, Result]]


class Plot(NamedTuple):
    caption: str
    svg: str


def is_policy_axis(axis: str) -> bool:
    return axis in POLICY_AXES or "." in axis


def show_series(point: Point) -> str:
    """A policy goes by its name alone."""
    names = [str(point[role]).rpartition("/")[2] for role in _ROLES if role in point]
    rest = show_point({axis: value for axis, value in point.items() if axis not in _ROLES})
    return ", ".join(filter(None, [" + ".join(names), rest]))


def plots(comparison: Comparison) -> Iterator[Plot]:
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
    for facet, members in _grouped(cells, apart):
        series = _grouped(members, within)
        step = _MOST_LINES if across else _MOST_BARS
        for start in range(0, len(series), step):
            with matplotlib.rc_context(_STYLE):
                shown = series[start : start + step]
                figure = (
                    _lines(shown, across, axes[across]) if across else _bars(shown, comparison.results[0])
                )
                svg = _svg(figure)
            yield Plot(show_point(facet), svg)


def _number(value: Any) -> float | None:
    """Where a value lies on its axis, if anywhere. A storage may be written like 50GB."""
    for read in (float, parse_bytes):
        with contextlib.suppress(TypeError, ValueError, InputError):
            return float(read(value))
    return None


def _grouped(cells: Cells, axes: Sequence[str]) -> list[tuple[Point, Cells]]:
    groups: dict[str, tuple[Point, list[tuple[Point, Result]]]] = {}
    for point, result in cells:
        shared = {axis: point[axis] for axis in axes if axis in point}
        groups.setdefault(repr(shared), (shared, []))[1].append((point, result))
    return list(groups.values())


def _as_percent(share: float, position: int | None) -> str:
    return f"{round(100 * share, 6):g}%"


def _error(result: Result, measure: str) -> float:
    return result.ci95[measure] if result.ci95 else 0.0


def _lines(series: Sequence[tuple[Point, Cells]], across: str, values: Sequence[Any]) -> Figure:
    figure = Figure(figsize=(9.6, 3.7 + 0.25 * (len(series) // 4)), layout="constrained")
    ticks = {_number(value) or 0.0: value for value in values}
    for panel, (measure, title) in zip(figure.subplots(1, 2), _MEASURES.items(), strict=True):
        floors: dict[float, list[float | None]] = {}
        for (name, cells), colour, marker in zip(
            series, itertools.cycle(_COLOURS), itertools.cycle(_MARKERS)
        ):
            # A policy that has no use for this axis has one result, which holds all along it.
            along = [
                (float(x), result)
                for x in sorted(ticks)
                for point, result in cells
                if point.get(across, x) == x
            ]
            errors = [_error(result, measure) for _, result in along]
            panel.errorbar(
                [x for x, _ in along],
                [getattr(result, measure) for _, result in along],
                errors if any(errors) else None,
                label=show_series(name) or None,
                color=colour,
                marker=marker,
                markersize=6,
                markerfacecolor="none",  # so that lines that coincide still show
                capsize=2.5,
            )
            for x, result in along:
                floors.setdefault(x, []).append(result.floor)
        lowest = {
            x: min(floor or 0.0 for floor in own) for x, own in sorted(floors.items()) if None not in own
        }
        if measure == "loss" and lowest:
            panel.plot(list(lowest), list(lowest.values()), "--", color=_INK, linewidth=1, label="floor")
        _along(panel, across, ticks)
        panel.set_title(title)
        panel.set_ylim(bottom=0)
        panel.yaxis.set_major_formatter(_as_percent)
        panel.grid(axis="y")
    handles, names = panel.get_legend_handles_labels()
    if handles:
        columns = max(1, min(len(names), 110 // (max(map(len, names)) + 6)))
        figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _along(panel: Axes, across: str, ticks: dict[float, Any]) -> None:
    if min(ticks) > 0 and max(ticks) / min(ticks) >= 16:
        panel.set_xscale("log")
        panel.xaxis.set_minor_locator(NullLocator())
    marked = sorted(ticks)[:: len(ticks) // 10 + 1]
    panel.set_xticks(marked, [show_value(across, ticks[x]) for x in marked])
    panel.set_xlabel(across.replace("_", " "))


def _bars(series: Sequence[tuple[Point, Cells]], first: Result) -> Figure:
    figure = Figure(figsize=(9.6, 1.1 + 0.36 * len(series)), layout="constrained")
    names = [show_series(name)[-48:] or first.scenario.placement for name, _ in series]
    results = [cells[0][1] for _, cells in series]
    rows = range(len(results))
    for panel, (measure, title) in zip(figure.subplots(1, 2, sharey=True), _MEASURES.items(), strict=True):
        values = [getattr(result, measure) for result in results]
        errors = [_error(result, measure) for result in results]
        bars = panel.barh(
            rows, values, 0.62, xerr=errors if any(errors) else None, color="#5b9bd0", ecolor=_INK
        )
        panel.bar_label(bars, list(map(percent, values)), padding=5)
        floors = {row: result.floor for row, result in enumerate(results) if result.floor is not None}
        if measure == "loss" and floors:
            panel.plot(
                list(floors.values()),
                list(floors),
                "D",
                color=_COLOURS[1],
                markersize=5,
                label="floor",
                clip_on=False,
            )
            figure.legend(loc="outside lower right", frameon=False)
        panel.set_title(title)
        panel.set_yticks(rows, names)
        panel.set_ylim(len(results) - 0.5, -0.5)
        panel.set_xlim(0, 1.2 * max(0.001, *floors.values(), *map(sum, zip(values, errors, strict=True))))
        panel.tick_params(axis="y", length=0)
        panel.xaxis.set_major_formatter(_as_percent)
        panel.grid(axis="x")
    return figure


def _svg(figure: Figure) -> str:
    """The drawing alone, to stand inside a page."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    return re.sub(r'\s+xmlns(?::\w+)?="[^"]*"| id="[a-z][\w.]*_\d+"', "", svg[svg.index("<svg") :])
