"""What a plan is to reach. The search knows only savings: 1 minus the origin load, or 1 minus the cost."""

from typing import Any, Literal, NamedTuple

from boxfleet.planning.bounds import most_offload
from boxfleet.results.figures import percent
from boxfleet.scenario import Scenario, values
from boxfleet.theory.cost import least_cost
from boxfleet.workload.prepare import Prepared
from boxfleet_wire.errors import InputError


class PlanTarget(NamedTuple):
    measure: Literal["offload", "cost"]
    value: float

    def saving(self, value: float) -> float:
        """The saving that a value of the measure stands for, and the other way round."""
        return 1 - value if self.measure == "cost" else value

    def show(self, saving: float) -> str:
        return percent(self.saving(saving))

    def most_saving(self, prepared: Prepared) -> float:
        if self.measure == "cost" and prepared.scenario.zones:
            return 1 - (least_cost(prepared) or 0)
        return most_offload(prepared)


def read_target(scenario: Scenario, offload: Any, cost: Any) -> PlanTarget | None:
    if offload is None and cost is None:
        return None
    if offload is not None and cost is not None:
        raise InputError("--offload and --cost are both targets; give one")
    measure: Literal["offload", "cost"] = "offload" if cost is None else "cost"
    given, example = (offload, "0.9 or 90%") if cost is None else (cost, "0.3 or 30%")
    try:
        value = values.number(0, 1, above=True, below=True)(given)
    except InputError as error:
        raise InputError(f"--{measure}: {error}; give a share such as {example}") from None
    if scenario.faults or scenario.churn:
        raise InputError(
            f"faults and churn strike the boxes of one fleet, and --{measure} tries many; "
            "plan without them, then simulate the answer with them"
        )
    return PlanTarget(measure, value)
