"""Draws the figures from saved data alone."""

import itertools
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

from boxfleet.paper.data import Data, Figure, Panel

# Okabe and Ito's colours, which colour-blind readers can tell apart. The markers differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
_MARKERS = "os^vD"
_DASHES = ("--", ":", "-.")
_LINEAR_BELOW = 0.001  # lets a logarithmic axis show a loss of 0


def draw(data: Data, folder: Path) -> list[Path]:
    paths = [folder / f"{Path(figure.name).name}.png" for figure in data.figures]
    for figure, path in zip(data.figures, paths, strict=True):
        _canvas(figure, data.runs).savefig(path, dpi=110)
    return paths


def _canvas(figure: Figure, runs: int) -> Canvas:
    canvas = Canvas(figsize=(8.5, 5), layout="constrained")
    row = canvas.subplots(1, len(figure.panels), sharey=True, squeeze=False)[0]
    simulated = [each.label for panel in figure.panels for each in panel.series if each.kind == "simulated"]
    for axes, panel in zip(row, figure.panels, strict=True):
        _draw_series(axes, panel, list(dict.fromkeys(simulated)))
        _draw_axes(axes, figure, panel)
    row[0].set_ylabel(figure.y.label)
    row[0].set_ylim(bottom=-_LINEAR_BELOW / 8 if figure.y.log else -row[0].get_ylim()[1] / 50)
    method = f"mean of {runs} runs, 95% intervals" if runs > 1 else "one run"
    canvas.suptitle(f"{figure.title}\n{figure.caption}; {method}", fontsize=10)
    canvas.legend(
        *row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    return canvas


def _draw_series(axes: Axes, panel: Panel, labels: list[str]) -> None:
    dashes = itertools.cycle(_DASHES)
    for series in panel.series:
        xs, means = [point.x for point in series.points], [point.mean for point in series.points]
        if series.kind == "bound":
            axes.plot(xs, means, next(dashes), color="black", linewidth=1.1, label=series.label, zorder=3)
            continue
        style = labels.index(series.label) % len(_COLOURS)
        if series.kind == "titles":
            axes.plot(xs, means, ".", color=_COLOURS[style], markersize=2.5, alpha=0.35)
            continue
        spread = [point.ci95 or 0.0 for point in series.points]
        axes.errorbar(
            xs,
            means,
            yerr=[list(map(min, spread, means)), spread],  # no share is below 0
            color=_COLOURS[style],
            marker=_MARKERS[style],
            markerfacecolor="none",
            linewidth=1.3,
            elinewidth=0.9,
            capsize=3,
            label=series.label,
        )


def _draw_axes(axes: Axes, figure: Figure, panel: Panel) -> None:
    axes.set_title(panel.title, fontsize=10)
    axes.set_xlabel(figure.x.label)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    xs = sorted({point.x for series in panel.series if series.kind == "simulated" for point in series.points})
    if figure.x.log:
        axes.set_xscale("log")
        axes.set_xticks(xs, [f"{x:g}" for x in xs])
        axes.xaxis.set_minor_locator(NullLocator())
    elif all(x == int(x) for x in xs):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if figure.y.log:
        axes.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.4)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
