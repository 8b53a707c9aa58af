"""Judging policies that met the same requests. Run by run, the luck of the requests cancels out."""

import statistics
from collections import Counter
from functools import partial
from typing import Final, NamedTuple

from boxfleet.comparison.cells import CellResults, in_words, ranked_by
from boxfleet.comparison.grid import is_policy_axis, show_point, show_series
from boxfleet.results.figures import percent, ratio, with_interval
from boxfleet.results.intervals import half_width
from boxfleet.results.result import Result

# When viewers count as worse off: the measure, its words, whether more is worse, and by how much it must
# differ, both as a share of the rival's and outright.
_NOTICED: Final = (
    ("rebuffering", "its viewers stall more: their rebuffering", 1, 0.0, 0.001),
    ("stalled_viewings", "more of its viewings stall: their share", 1, 0.0, 0.01),
    ("mean_bit_s", "its viewers get a poorer picture: their mean bit rate", -1, 0.03, 0.0),
    ("start_delay_s", "its viewers wait longer: their start delay", 1, 0.25, 0.5),
)
_MOST_WARNINGS: Final = 6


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


def _policy(comparison: CellResults, cell: int) -> str:
    point = comparison.points[cell]
    return show_series({axis: value for axis, value in point.items() if is_policy_axis(axis)})


def _price(comparison: CellResults, leader: int, rivals: list[int]) -> str | None:
    """In words, the gravest way in which the leader's viewers were noticeably worse off than a rival's."""
    results = comparison.results
    for measure, words, sign, share, least in _NOTICED:
        known = {cell: value for cell in rivals if (value := results[cell].quality[measure]) is not None}
        if leader in known:
            best = min(known, key=lambda cell: sign * known[cell])
            if sign * (known[leader] - known[best]) > max(share * known[best], least):
                own, theirs = (ratio(results[cell], measure) for cell in (leader, best))
                return f"{words} is {own}, against {theirs} with {_policy(comparison, best)}"
    return None


def bought_leads(comparison: CellResults) -> list[str]:
    """A warning for each policy that leads, yet gave its viewers less than a rival."""
    warnings, measure = [], ranked_by(comparison)
    for cells in contests(comparison):
        leader = min(cells, key=lambda cell: getattr(comparison.results[cell], measure))
        if price := _price(comparison, leader, cells):
            point = comparison.points[leader]
            setting = show_point({axis: value for axis, value in point.items() if not is_policy_axis(axis)})
            where = f"With {setting}, " if setting else ""
            warnings.append(
                f"{where}{_policy(comparison, leader)} leads on {in_words(measure)}, but {price}."
            )
    if len(warnings) > _MOST_WARNINGS:
        more = len(warnings) - _MOST_WARNINGS + 1
        warnings[-more:] = [f"In {more:,} more settings, the leader's viewers are also worse off."]
    return warnings


def findings(comparison: CellResults) -> list[str]:
    results, points = comparison.results, comparison.points
    measure = ranked_by(comparison)
    words = in_words(measure)
    if len(results) == 1:
        crossing = (
            f"The crossing is {ratio(results[0], 'crossing')}, and the cost {ratio(results[0], 'cost')}."
        )
        return [
            f"The origin sends {ratio(results[0], 'origin_load')} of the bytes that viewers watch. "
            f"Their rebuffering is {ratio(results[0], 'rebuffering')}.",
            *[crossing] * comparison.has_zones,
        ]

    policy = partial(_policy, comparison)

    def value(cell: int) -> float:
        return float(getattr(results[cell], measure))

    leaders = [sorted(cells, key=value)[:2] for cells in contests(comparison)]
    gaps = [difference(results[second], results[best], measure) for best, second in leaders]
    if len(leaders) == 1:
        (best, second), (gap,) = *leaders, gaps
        return [
            f"{policy(best)} has the lowest {words}, {ratio(results[best], measure)}. "
            f"Next is {policy(second)}, with {ratio(results[second], measure)}; "
            f"on the same requests it differs by {gap}." + " That is too close to call." * (not gap.is_clear)
        ]
    clear = Counter(policy(best) for (best, _), gap in zip(leaders, gaps, strict=True) if gap.is_clear)
    found = [
        f"{name} has the lowest {words} in {wins} of {len(leaders)} settings."
        for name, wins in clear.most_common(3)
    ]
    if ties := len(leaders) - clear.total():
        found.append(f"In {ties} of {len(leaders)} settings the two best are too close to call.")
    low, *_, high = sorted(range(len(results)), key=value)
    return [
        *found,
        f"{words.capitalize()} ranges from {percent(value(low))} ({show_series(points[low])}) "
        f"to {percent(value(high))} ({show_series(points[high])}).",
    ]
