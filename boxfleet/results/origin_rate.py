"""The origin's rate over time. Transit is billed by its 95th percentile."""

import math
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, Final, NamedTuple

from client.load.tally import Tally

if TYPE_CHECKING:
    from boxfleet.workload.prepare import Prepared

_BILLED_STEP_S: Final = 300.0  # what carriers use, and so do we if the run is long enough
_SHORTEST_STEP_S: Final = 2.0  # boxes report their fills only once a second
_USUAL_STEPS: Final = 60
_MOST_STEPS: Final = 10_000


class Steps(NamedTuple):
    """The equal steps into which a run is cut after its warm-up."""

    number: int
    seconds: float


def steps_of(prepared: "Prepared") -> Steps:
    measured_s = max(prepared.workload.span - prepared.warmup_s, 1e-9)
    wanted_s = min(max(measured_s / _USUAL_STEPS, _SHORTEST_STEP_S), _BILLED_STEP_S)
    number = min(max(round(measured_s / wanted_s), 1), _MOST_STEPS)
    return Steps(number, measured_s / number)


def p95_of(run: Tally, steps: Steps) -> float:
    """The highest rate that is left when the busiest twentieth of the steps is set aside."""
    rates = sorted(run.origin_bit_s.get(step, 0.0) for step in range(steps.number))
    return rates[math.ceil(0.95 * steps.number) - 1]


def mean_rates(runs: Sequence[Tally], steps: Steps) -> list[int]:
    return [
        round(statistics.fmean(run.origin_bit_s.get(step, 0.0) for run in runs))
        for step in range(steps.number)
    ]
