"""The least setting of one knob that reaches a target offload: by the bounds, then by simulation."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from boxfleet.planning.bounds import copies_of, most_offload
from boxfleet.planning.resize import Knob
from boxfleet.prepare import Prepared
from boxfleet.result import half_width
from boxfleet.simulator import simulate_run
from boxfleet.summary import percent

_PRECISION = 0.02  # of a simulated answer; sampling error is rarely smaller
_STALLED = 0.05  # the share of the gap to the target that two doublings must close for the search to go on
_MOST_SIMULATED_BOXES = 100_000
_MOST_SIMULATED_COPIES = 5_000_000


@dataclass(frozen=True)
class Trial:
    value: int
    load: float
    offload: float
    ci95: float | None


@dataclass(frozen=True)
class Answer:
    unit: str  # boxes, titles or bytes
    at_least: int | None  # by the bounds; None if they rule the target out
    simulated: Trial | None = None  # the least that was seen to reach the target
    unreachable: str | None = None  # why there is no answer
    trials: list[Trial] = field(default_factory=list)


def answer(knob: Knob, target: float, runs: Sequence[Prepared], progress: Callable[[float], None]) -> Answer:
    """Without `runs` to simulate, it answers from the bounds alone."""
    unit = "boxes" if knob.name == "boxes" else "bytes" if knob.in_bytes else "titles"

    def ceiling(steps: int) -> float:
        return most_offload(knob.turned(knob.base, steps))

    bound = _least(lambda steps: ceiling(steps) >= target - 1e-12, knob.least, knob.most)
    if bound is None:
        limit = f"{knob.most:,} boxes" if knob.name == "boxes" else "the whole catalogue on every box"
        cure = "more storage" if knob.name == "boxes" else "more boxes or slots"
        why = f"even with {limit}, the offload is at most {percent(ceiling(knob.most))}; it takes {cure}"
        return Answer(unit, None, unreachable=why)
    if not runs:
        return Answer(unit, knob.value(bound))

    trials: dict[int, Trial] = {}

    def reaches(steps: int) -> bool:
        def report(done: float) -> None:
            progress(1 - 0.8 ** (len(trials) + done))  # how many trials it takes is not known

        trials[steps] = _simulate(knob, steps, runs, report)
        if all(trial.offload < target for trial in trials.values()) and len(trials) > 2:
            before, _, last = (trial.offload for trial in list(trials.values())[-3:])
            if last - before < _STALLED * (target - before) and steps > _in_use(knob):
                raise _Stop("the offload has stopped rising")
        return trials[steps].offload >= target

    found, why = None, "there is nothing larger to try"
    try:
        found = _least(reaches, bound, knob.most, _PRECISION)
    except _Stop as stop:
        why = str(stop)
    tried = [trials[steps] for steps in sorted(trials)]
    if found is not None:
        return Answer(unit, knob.value(bound), trials[found], trials=tried)
    if tried:
        why = f"the best simulated offload is {percent(max(trial.offload for trial in tried))}, and {why}"
    return Answer(unit, knob.value(bound), unreachable=why, trials=tried)


class _Stop(Exception):
    """The search gives up, for the reason in the message."""


def _in_use(knob: Knob) -> float:
    """The scenario's own setting. A flat stretch below it says little of what lies above."""
    boxes = len(knob.base.boxes)
    return boxes if knob.name == "boxes" else copies_of(knob.base) / boxes


def _least(reaches: Callable[[int], bool], least: int, most: int, precision: float = 0) -> int | None:
    """Doubles until the target is reached, then halves the gap."""
    low, high = least - 1, least
    while not reaches(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > max(1, precision * high):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


def _simulate(knob: Knob, steps: int, runs: Sequence[Prepared], progress: Callable[[float], None]) -> Trial:
    offloads: list[float] = []
    for run in runs:
        prepared = knob.turned(run, steps)
        copies = copies_of(prepared) * prepared.scenario.segments
        if len(prepared.boxes) > _MOST_SIMULATED_BOXES or copies > _MOST_SIMULATED_COPIES:
            raise _Stop(f"{len(prepared.boxes):,} boxes with {copies:,.0f} copies are too many to simulate")
        tally = simulate_run(prepared, lambda done: progress((len(offloads) + done) / len(runs)))
        if tally.viewer_bytes:
            offloads.append(1 - (tally.origin_stream_bytes + tally.origin_fill_bytes) / tally.viewer_bytes)
    spread = half_width(offloads) if len(offloads) > 1 else None
    return Trial(knob.value(steps), prepared.scenario.load or 0, statistics.fmean(offloads or [0]), spread)
