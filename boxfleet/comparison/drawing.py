"""What all the report's plots share."""

import io
import re
from typing import Any, NamedTuple

from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a")  # colour-blind safe
MARKERS = "os^Dv"
INK = "#3b4252"
STYLE: Any = {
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
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
}


class Plot(NamedTuple):
    caption: str
    svg: str


def as_percent(share: float, position: int | None) -> str:
    return f"{round(100 * share, 6):g}%"


def add_legend(figure: Figure) -> None:
    """One for all its panels, below them."""
    entries = {
        name: handle
        for each in figure.axes
        for handle, name in zip(*each.get_legend_handles_labels(), strict=True)
    }
    if names := list(entries):
        columns = max(1, min(len(names), 110 // (max(map(len, names)) + 6)))
        figure.legend(entries.values(), names, loc="outside lower center", ncols=columns, frameon=False)


def as_svg(figure: Figure) -> str:
    """The drawing alone, to stand inside a page."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    return re.sub(r'\s+xmlns(?::\w+)?="[^"]*"| id="[a-z][\w.]*_\d+"', "", svg[svg.index("<svg") :])
