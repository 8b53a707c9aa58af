"""Warnings that the terminal's table and the report both give, where rows are not on equal terms."""

from collections.abc import Sequence

from boxfleet.comparison.cells import CellResults
from boxfleet.comparison.contests import bought_leads
from boxfleet.comparison.grid import Point, show_series
from boxfleet.results.whole_titles import NOTHING_FITS, got_whole_titles
from boxfleet.scenario.settings import ROLES


def caveats(comparison: CellResults) -> list[str]:
    whole, by_chunk, too_large = [], [], []
    for cell, result in enumerate(comparison.results):
        if got_whole_titles(result.notes):
            whole.append(cell)
        elif result.by_rendition or result.scenario.has_uplinks:  # otherwise the two kinds get the same
            by_chunk.append(cell)
        if any(note.startswith(NOTHING_FITS) for note in result.notes):
            too_large.append(cell)
    found = bought_leads(comparison)
    if whole and by_chunk:
        found += [
            "This comparison mixes two kinds of policy, so a difference may come from the kind alone.",
            f"Given chunks and bit rates: {_name_rows(comparison, by_chunk)}.",
            f"Given whole titles or stripes, and slots: {_name_rows(comparison, whole)}.",
        ]
    if comparison.has_zones and "crossing_cost" in comparison.axes:
        found.append("Compare costs only between rows that have the same crossing cost.")
    if too_large:
        found.append(f"{NOTHING_FITS}, in: {_name_rows(comparison, too_large)}.")
    return found


def _name_rows(comparison: CellResults, cells: Sequence[int]) -> str:
    """Names these rows by their policies, and by any other setting that tells them from the rest."""
    own = [comparison.points[cell] for cell in cells]
    others = [point for point in comparison.points if point not in own]
    if not others:
        return "every row"
    axes = list(comparison.axes)
    for axis in comparison.axes:
        fewer = [each for each in axes if each != axis]
        if axis not in ROLES and set(_names(own, fewer)).isdisjoint(_names(others, fewer)):
            axes = fewer
    return "; ".join(dict.fromkeys(_names(own, axes)))


def _names(points: Sequence[Point], axes: Sequence[str]) -> list[str]:
    return [show_series({axis: point[axis] for axis in axes if axis in point}) for point in points]
