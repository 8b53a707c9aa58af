"""The least setting of one dimension that reaches a target offload: by the bounds, then by simulation."""

import bisect
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from boxfleet.planning.bounds import copies_of, most_offload
from boxfleet.planning.resize import Dimension
from boxfleet.results.admissions import origin_load_of
from boxfleet.results.figures import percent
from boxfleet.results.intervals import half_width
from boxfleet.simulator import simulate_run
from boxfleet.workload.prepare import Prepared

_PRECISION = 0.02  # of a simulated answer; sampling error is rarely smaller
_NEAR = 0.04  # trials this close, as a share of their size, are taken to lie on a straight line
_STALLED = 0.05  # the share of the gap to the target that four times the size must close, or it stops
_MOST_SIMULATED_BOXES = 100_000
_MOST_SIMULATED_COPIES = 5_000_000


@dataclass(frozen=True)
class Trial:
    value: int
    load: float
    offload: float
    ci95: float | None


@dataclass(frozen=True)
class Sizing:
    unit: str  # boxes, titles or bytes
    at_least: int | None  # by the bounds; None if they rule the target out
    simulated: Trial | None = None  # the least that was seen to reach the target
    unreachable: str | None = None  # why there is no answer
    trials: list[Trial] = field(default_factory=list)


def answer(
    dimension: Dimension,
    target: float,
    runs: Sequence[Prepared],
    progress: Callable[[float], None] = lambda done: None,
) -> Sizing:
    """Without `runs` to simulate, it answers from the bounds alone."""
    unit = "boxes" if dimension.name == "boxes" else "bytes" if dimension.in_bytes else "titles"

    def ceiling(steps: int) -> float:
        return most_offload(dimension.resized(dimension.base, steps))

    bound = _least(lambda steps: ceiling(steps) >= target - 1e-12, dimension.least, dimension.most)
    if bound is None:
        limit = (
            f"{dimension.most:,} boxes" if dimension.name == "boxes" else "the whole catalogue on every box"
        )
        cure = "more storage" if dimension.name == "boxes" else "more boxes, slots or uplink"
        why = f"even with {limit}, the offload is at most {percent(ceiling(dimension.most))}; it takes {cure}"
        return Sizing(unit, None, unreachable=why)
    if not runs:
        return Sizing(unit, dimension.value(bound))

    trials: dict[int, Trial] = {}

    def report(done: float) -> None:
        progress(1 - 0.6 ** (len(trials) + done))  # how many trials it takes is not known

    steps: int | None = bound
    why = "there is nothing larger to try"
    try:
        while steps is not None:
            trials[steps] = _simulate(dimension, steps, runs, report)
            offloads = {size: trial.offload for size, trial in trials.items()}
            if max(offloads.values()) >= target:
                steps = _narrow(offloads, target)
            else:
                steps = _grow(offloads, target, ceiling, dimension)
    except _Stop as stop:
        why = str(stop)
    found = min((size for size, trial in trials.items() if trial.offload >= target), default=None)
    tried = [trials[steps] for steps in sorted(trials)]
    if found is not None:
        return Sizing(unit, dimension.value(bound), trials[found], trials=tried)
    if tried:
        why = f"the best simulated offload is {percent(max(trial.offload for trial in tried))}, and {why}"
    return Sizing(unit, dimension.value(bound), unreachable=why, trials=tried)


class _Stop(Exception):
    """The search gives up, for the reason in the message."""


def _in_use(dimension: Dimension) -> float:
    """The scenario's own setting. A flat stretch below it says little of what lies above."""
    boxes = len(dimension.base.boxes)
    return boxes if dimension.name == "boxes" else copies_of(dimension.base) / boxes * dimension.steps_a_title


def _grow(
    offloads: dict[int, float], target: float, ceiling: Callable[[int], float], dimension: Dimension
) -> int | None:
    """No trial has reached the target. Suppose that the policies stay as far below the bound as they are."""
    last = max(offloads)
    if last >= dimension.most:
        return None
    earlier = [offload for size, offload in offloads.items() if 4 * size <= last]
    if (
        earlier
        and offloads[last] - earlier[-1] < _STALLED * (target - earlier[-1])
        and last > _in_use(dimension)
    ):
        raise _Stop("the offload has stopped rising")
    needed, most = target + ceiling(last) - offloads[last], min(2 * last, dimension.most)
    guess = _least(lambda steps: ceiling(steps) >= needed, last, most) or most
    least_growth = _PRECISION * 8 ** (len(offloads) - 1)  # since a guess that failed once may fail again
    return min(most, math.ceil(max(guess * (1 + _PRECISION / 2), last * (1 + least_growth))))


def _narrow(offloads: dict[int, float], target: float) -> int | None:
    """The next size to try between those that failed and those that did not; None if it is close enough."""
    high = min(size for size, offload in offloads.items() if offload >= target)
    low = max((size for size in offloads if size < high), default=high)
    if high - low <= max(1, _PRECISION * high):
        return None

    def crossing(other: int) -> float:
        """Where the line through that trial and `high` meets the target."""
        slope = (offloads[high] - offloads[other]) / (high - other)
        return high - (offloads[high] - target) / slope if slope > 0 else -math.inf

    nearest = min(offloads.keys() - {high}, key=lambda size: abs(size - high))
    is_near = abs(nearest - high) <= _NEAR * high
    if is_near and high - crossing(nearest) <= _PRECISION * high >= 1:
        return None
    if len({offload >= target for offload in list(offloads.values())[-3:]}) == 1:  # the line has misled
        return (low + high) // 2
    guess = crossing(nearest) if is_near and crossing(nearest) > low else crossing(low)
    return max(low + 1, min(round(guess * (1 + _PRECISION / 2)), high - max(1, round(_PRECISION * high))))


def _least(reaches: Callable[[int], bool], least: int, most: int) -> int | None:
    """Doubles until the target is reached, then halves the gap."""
    low, high = least - 1, least
    while not reaches(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    return bisect.bisect_left(range(high), True, lo=low + 1, key=reaches)


def _simulate(
    dimension: Dimension, steps: int, runs: Sequence[Prepared], progress: Callable[[float], None]
) -> Trial:
    offloads: list[float] = []
    for run in runs:
        prepared = dimension.resized(run, steps)
        copies = copies_of(prepared) * prepared.scenario.segments
        if len(prepared.boxes) > _MOST_SIMULATED_BOXES or copies > _MOST_SIMULATED_COPIES:
            raise _Stop(f"{len(prepared.boxes):,} boxes with {copies:,.0f} copies are too many to simulate")
        tally = simulate_run(prepared, lambda done: progress((len(offloads) + done) / len(runs)))
        if (origin_load := origin_load_of(tally)) is not None:
            offloads.append(1 - origin_load)
    spread = half_width(offloads) if len(offloads) > 1 else None
    return Trial(
        dimension.value(steps), prepared.scenario.load or 0, statistics.fmean(offloads or [0]), spread
    )
