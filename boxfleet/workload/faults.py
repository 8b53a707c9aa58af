"""A scenario's faults and churn as a list of events, the same live and simulated."""

import math
from typing import NamedTuple

import numpy as np

from boxfleet.scenario import Scenario
from boxfleet.scenario.tables import Fault
from boxfleet.units import show_seconds
from boxfleet.workload.requests import poisson_times
from boxfleet_wire.errors import InputError

TRACKER = -1
_STEPS = {
    "kill-box": ("kill", "start"),
    "restart-box": ("kill", "start"),
    "freeze-box": ("freeze", "thaw"),
    "slow-box": ("slow", "slow"),
    "restart-tracker": ("kill-tracker", "start-tracker"),
}


class FaultEvent(NamedTuple):
    time: float
    kind: str  # kill, start, freeze, thaw, slow, kill-tracker or start-tracker
    box: int
    share: float = 1.0  # for slow, the share of its own rate that the line has from now on


def fault_events(scenario: Scenario, span: float, rng: np.random.Generator) -> list[FaultEvent]:
    """Events within the run, in time order. A fault spares what an earlier one still holds."""
    strikes: list[tuple[float, Fault | int]] = [
        (scenario.seconds(fault.at), fault) for fault in scenario.faults
    ]
    if late := [time for time, _ in strikes if time > span]:
        raise InputError(
            f"faults: one comes at {show_seconds(late[0])}, after the run's end at {show_seconds(span)}; "
            "move it or raise --length"
        )
    churn_down_s = 0.0
    if churn := scenario.churn:
        churn_down_s = scenario.seconds(churn.down_for)
        times = poisson_times(rng, churn.rate * scenario.boxes / scenario.duration_s, 0, span)
        strikes += zip(times.tolist(), rng.integers(scenario.boxes, size=len(times)).tolist(), strict=True)

    # When each box runs again, and when its line is whole again. The tracker's is the last.
    runs_at, whole_at = np.zeros((2, scenario.boxes + 1))
    events = []
    for time, strike in sorted(strikes, key=lambda strike: strike[0]):
        if isinstance(strike, int):
            kind, down_s, share, back_at, victims = "restart-box", churn_down_s, 1.0, runs_at, [strike]
        else:
            kind, down_s, share = strike.kind, _down_seconds(scenario, strike), strike.to or 1.0
            back_at = whole_at if kind == "slow-box" else runs_at
            victims = _victims(strike, np.flatnonzero(back_at[:-1] <= time).tolist(), scenario.boxes, rng)
        stop, resume = _STEPS[kind]
        for box in victims:
            if back_at[box] <= time:
                back_at[box] = time + down_s
                events += [FaultEvent(time, stop, box, share), FaultEvent(time + down_s, resume, box)]
    return sorted((event for event in events if event.time <= span), key=lambda event: event.time)


def _down_seconds(scenario: Scenario, fault: Fault) -> float:
    if fault.down_for is not None:
        return scenario.seconds(fault.down_for)
    return math.inf if fault.kind in ("kill-box", "slow-box") else scenario.duration_s


def _victims(fault: Fault, running: list[int], boxes: int, rng: np.random.Generator) -> list[int]:
    if fault.kind == "restart-tracker":
        return [TRACKER]
    count = fault.boxes if isinstance(fault.boxes, int) else max(1, round(fault.boxes * boxes))
    return sorted(rng.permutation(running)[:count].tolist())
