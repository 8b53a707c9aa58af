"""The least setting of one dimension that reaches a target: by the bounds, then by simulation."""

import bisect
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from boxfleet.planning.bounds import copies_of
from boxfleet.planning.resize import Dimension
from boxfleet.planning.target import PlanTarget
from boxfleet.results.intervals import half_width
from boxfleet.results.quality import mean_of, samples_of
from boxfleet.results.zones import costs_of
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
    ci95: float | None  # of the measure that the target is in
    crossing: float = 0.0
    cost: float | None = None


@dataclass(frozen=True)
class Sizing:
    unit: str  # boxes, titles or bytes
    at_least: int | None  # by the bounds; None if they rule the target out
    simulated: Trial | None = None  # the least that was seen to reach the target
    unreachable: str | None = None  # why there is no answer
    trials: list[Trial] = field(default_factory=list)


def answer(
    dimension: Dimension,
    goal: PlanTarget,
    runs: Sequence[Prepared],
    progress: Callable[[float], None] = lambda done: None,
) -> Sizing:
    """Without `runs` to simulate, it answers from the bounds alone."""
    unit = "boxes" if dimension.name == "boxes" else "bytes" if dimension.in_bytes else "titles"
    target = goal.saving(goal.value)

    def ceiling(steps: int) -> float:
        return goal.most_saving(dimension.resized(dimension.base, steps))

    bound = _least(lambda steps: ceiling(steps) >= target - 1e-12, dimension.least, dimension.most)
    if bound is None:
        limit = (
            f"{dimension.most:,} boxes" if dimension.name == "boxes" else "the whole catalogue on every box"
        )
        cure = "more storage" if dimension.name == "boxes" else "more boxes, slots or uplink"
        best = f"at {'least' if goal.measure == 'cost' else 'most'} {goal.show(ceiling(dimension.most))}"
        why = f"even with {limit}, the {goal.measure} is {best}; it takes {cure}"
        return Sizing(unit, None, unreachable=why)
    if not runs:
        return Sizing(unit, dimension.value(bound))

    trials: dict[int, Trial] = {}
    savings: dict[int, float] = {}

    def report(done: float) -> None:
        progress(1 - 0.6 ** (len(trials) + done))  # how many trials it takes is not known

    steps: int | None = bound
    why = "there is nothing larger to try"
    try:
        while steps is not None:
            trials[steps] = _simulate(dimension, steps, goal, runs, report)
            savings[steps] = goal.saving(getattr(trials[steps], goal.measure))
            if max(savings.values()) >= target:
                steps = _narrow(savings, target)
            else:
                steps = _grow(savings, goal, ceiling, dimension)
    except _Stop as stop:
        why = str(stop)
    found = min((size for size, saving in savings.items() if saving >= target), default=None)
    tried = [trials[steps] for steps in sorted(trials)]
    if found is not None:
        return Sizing(unit, dimension.value(bound), trials[found], trials=tried)
    if tried:
        why = f"the best simulated {goal.measure} is {goal.show(max(savings.values()))}, and {why}"
    return Sizing(unit, dimension.value(bound), unreachable=why, trials=tried)


class _Stop(Exception):
    """The search gives up, for the reason in the message."""


def _in_use(dimension: Dimension) -> float:
    """The scenario's own setting. A flat stretch below it says little of what lies above."""
    boxes = len(dimension.base.boxes)
    return boxes if dimension.name == "boxes" else copies_of(dimension.base) / boxes * dimension.steps_a_title


def _grow(
    savings: dict[int, float], goal: PlanTarget, ceiling: Callable[[int], float], dimension: Dimension
) -> int | None:
    """No trial has reached the target. Suppose that the policies stay as far below the bound as they are."""
    last, target = max(savings), goal.saving(goal.value)
    if last >= dimension.most:
        return None
    earlier = [saving for size, saving in savings.items() if 4 * size <= last]
    if (
        earlier
        and savings[last] - earlier[-1] < _STALLED * (target - earlier[-1])
        and last > _in_use(dimension)
    ):
        raise _Stop(f"the {goal.measure} has stopped {'falling' if goal.measure == 'cost' else 'rising'}")
    needed, most = target + ceiling(last) - savings[last], min(2 * last, dimension.most)
    guess = _least(lambda steps: ceiling(steps) >= needed, last, most) or most
    least_growth = _PRECISION * 8 ** (len(savings) - 1)  # since a guess that failed once may fail again
    return min(most, math.ceil(max(guess * (1 + _PRECISION / 2), last * (1 + least_growth))))


def _narrow(savings: dict[int, float], target: float) -> int | None:
    """The next size to try between those that failed and those that did not; None if it is close enough."""
    high = min(size for size, saving in savings.items() if saving >= target)
    low = max((size for size in savings if size < high), default=high)
    if high - low <= max(1, _PRECISION * high):
        return None

    def crossing(other: int) -> float:
        """Where the line through that trial and `high` meets the target."""
        slope = (savings[high] - savings[other]) / (high - other)
        return high - (savings[high] - target) / slope if slope > 0 else -math.inf

    nearest = min(savings.keys() - {high}, key=lambda size: abs(size - high))
    is_near = abs(nearest - high) <= _NEAR * high
    if is_near and high - crossing(nearest) <= _PRECISION * high >= 1:
        return None
    if len({saving >= target for saving in list(savings.values())[-3:]}) == 1:  # the line has misled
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
    dimension: Dimension,
    steps: int,
    goal: PlanTarget,
    runs: Sequence[Prepared],
    progress: Callable[[float], None],
) -> Trial:
    by_run: list[dict[str, float | None]] = []
    for run in runs:
        prepared = dimension.resized(run, steps)
        copies = copies_of(prepared) * prepared.scenario.segments
        if len(prepared.boxes) > _MOST_SIMULATED_BOXES or copies > _MOST_SIMULATED_COPIES:
            raise _Stop(f"{len(prepared.boxes):,} boxes with {copies:,.0f} copies are too many to simulate")
        tally = simulate_run(prepared, lambda done: progress((len(by_run) + done) / len(runs)))
        by_run.append(costs_of(tally, prepared.scenario.crossing_cost))
    offloads = [1 - origin_load for origin_load in samples_of(by_run, "origin_load")]
    costs = samples_of(by_run, "cost")
    return Trial(
        dimension.value(steps),
        prepared.scenario.load or 0,
        statistics.fmean(offloads or [0]),
        half_width(costs if goal.measure == "cost" else offloads) if len(costs) > 1 else None,
        mean_of(by_run, "crossing") or 0.0,
        statistics.fmean(costs or [1]),
    )
