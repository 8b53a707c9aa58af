"""The results of a grid's cells, which the report and its plots read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from boxfleet.comparison.grid import Point, show_value
from boxfleet.results.result import Result

_MOST_CLASSES = 4  # a plot or the terminal has room for this many classes of viewer


@dataclass(frozen=True, repr=False)
class CellResults:
    axes: dict[str, list[Any]]
    points: list[Point]
    results: list[Result]
    left_out: list[str]
    tracker: str | None = field(default=None, kw_only=True)  # its URL, if it ran on a deployed fleet
    caches: str = field(default="empty", kw_only=True)  # what was done with its caches before each run

    @property
    def has_zones(self) -> bool:
        return any(result.by_zone for result in self.results)


def ranked_by(cells: CellResults) -> str:
    """The measure that says which policy is best."""
    return "cost" if cells.has_zones else "origin_load"


def byte_measures(cells: CellResults) -> list[str]:
    """That measure, and what it is made of."""
    return ["cost", "origin_load", "crossing"] if cells.has_zones else ["origin_load"]


def in_words(name: str) -> str:
    return name.replace("_", " ")


def labels(axes: Mapping[str, Any], point: Point) -> list[str]:
    return [show_value(axis, point[axis]) if axis in point else "-" for axis in axes]


def class_names(cells: CellResults) -> list[str]:
    return list(dict.fromkeys(name for result in cells.results for name in result.by_class))[:_MOST_CLASSES]


def floor_headings(cells: CellResults) -> dict[str, str]:
    """The fields of the floors that some cell has, with their headings."""
    headings = {"floor": "floor", "origin_floor": "origin floor"}
    if cells.has_zones:
        headings = {"cost_floor": "cost floor", **headings}
    had = [name for name in headings if any(getattr(result, name) is not None for result in cells.results)]
    return {name: headings[name] for name in had or ["floor"]}


def moves_per_request(result: Result) -> float:
    return result.moves / max(result.requests, 1)
