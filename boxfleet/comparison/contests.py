"""Judging policies that met the same requests. Run by run, the luck of the requests cancels out."""

import statistics
from collections import Counter
from typing import NamedTuple

from boxfleet.comparison.cells import CellResults
from boxfleet.comparison.grid import is_policy_axis, show_series
from boxfleet.results.intervals import half_width
from boxfleet.results.result import Result
from boxfleet.results.summary import percent, ratio, with_interval


class Difference(NamedTuple):
    mean: float
    ci95: float | None  # None for one run

    @property
    def is_clear(self) -> bool:
        return abs(self.mean) > (self.ci95 or 0)

    def __str__(self) -> str:
        return "+-"[self.mean < 0] + with_interval(abs(self.mean), self.ci95)


def difference(result: Result, baseline: Result, measure: str) -> Difference:
    pairs = zip(result.by_run, baseline.by_run, strict=False)
    gaps = [
        one[measure] - other[measure] for one, other in pairs if None not in (one[measure], other[measure])
    ]
    if len(gaps) < 2:
        return Difference(getattr(result, measure) - getattr(baseline, measure), None)
    return Difference(statistics.fmean(gaps), half_width(gaps))


def contests(comparison: CellResults) -> list[list[int]]:
    """For each fleet and workload that several policies faced, their cells."""
    groups: dict[str, list[int]] = {}
    for cell, point in enumerate(comparison.points):
        setting = [value for axis, value in point.items() if not is_policy_axis(axis)]
        groups.setdefault(repr(setting), []).append(cell)
    return [cells for cells in groups.values() if len(cells) > 1]


def from_first(comparison: CellResults, measure: str) -> dict[int, Difference]:
    """By cell, how it differs from the first policy of its contest."""
    results = comparison.results
    return {
        cell: difference(results[cell], results[first], measure)
        for first, *others in contests(comparison)
        for cell in others
    }


def findings(comparison: CellResults) -> list[str]:
    results, points = comparison.results, comparison.points
    if len(results) == 1:
        return [f"The origin sends {ratio(results[0], 'origin_load')} of the bytes that viewers watch."]

    def policy(cell: int) -> str:
        return show_series({axis: value for axis, value in points[cell].items() if is_policy_axis(axis)})

    def load(cell: int) -> float:
        return results[cell].origin_load

    leaders = [sorted(cells, key=load)[:2] for cells in contests(comparison)]
    gaps = [difference(results[second], results[best], "origin_load") for best, second in leaders]
    if len(leaders) == 1:
        (best, second), (gap,) = *leaders, gaps
        return [
            f"{policy(best)} has the lowest origin load, {ratio(results[best], 'origin_load')}. "
            f"Next is {policy(second)}, with {ratio(results[second], 'origin_load')}; "
            f"on the same requests it differs by {gap}." + " That is too close to call." * (not gap.is_clear)
        ]
    clear = Counter(policy(best) for (best, _), gap in zip(leaders, gaps, strict=True) if gap.is_clear)
    found = [
        f"{name} has the lowest origin load in {wins} of {len(leaders)} settings."
        for name, wins in clear.most_common(3)
    ]
    if ties := len(leaders) - clear.total():
        found.append(f"In {ties} of {len(leaders)} settings the two best are too close to call.")
    low, *_, high = sorted(range(len(results)), key=load)
    return [
        *found,
        f"Origin load ranges from {percent(load(low))} ({show_series(points[low])}) "
        f"to {percent(load(high))} ({show_series(points[high])}).",
    ]
