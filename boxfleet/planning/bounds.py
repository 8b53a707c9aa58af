"""All that the theory has to say of one scenario."""

from typing import Any

import numpy as np

from boxfleet import theory
from boxfleet.simulator.run import Run
from boxfleet.theory.cost import least_cost
from boxfleet.theory.floors import fleet_room, floors, is_fixed, is_steady, offered_streams, title_demand
from boxfleet.workload.prepare import Prepared
from boxfleet_wire.errors import InputError

# Beyond these, examining the placement would take more than a few seconds.
_MOST_COPIES = 100_000
_MOST_TITLES = 5000


def bounds_of(prepared: Prepared) -> dict[str, float]:
    """Floors on loss by cause, the best of them, the most offload that they leave, and the least cost."""
    scenario = prepared.scenario
    found = floors(prepared)
    load = offered_streams(prepared) / prepared.slots
    if _is_the_papers_model(prepared) and scenario.mode == "dsn" and np.ptp(prepared.durations) == 0:
        found["limit"] = theory.limit_loss(load)
        slots, storage = prepared.boxes[0].slots or 0, prepared.boxes[0].storage_titles
        plain = (
            storage and len({box._replace(zone="") for box in prepared.boxes}) == 1 and scenario.segments == 1
        )
        if plain and scenario.classes and "fixed_placement" in found:
            demand, titles = np.unique(title_demand(prepared), return_counts=True)
            found["large_catalogue"] = theory.large_catalogue_floor(
                titles / scenario.boxes, demand, storage=storage or 0, slots=slots
            )
    found |= {"loss": max(found.values(), default=0.0), "offload": most_offload(prepared)}
    if prepared.workload.stretches is not None or scenario.has_uplinks:
        found |= {f"origin_{cause}": floor for cause, floor in floors(prepared, by_bytes=True).items()}
    if scenario.zones:
        found["cost"] = least_cost(prepared) or 0.0
    return found


def _is_the_papers_model(prepared: Prepared) -> bool:
    return (
        is_steady(prepared.scenario)
        and prepared.workload.stretches is None
        and not prepared.scenario.has_uplinks
    )


def most_offload(prepared: Prepared) -> float:
    return 1 - max(floors(prepared, by_bytes=True).values(), default=0.0)


def copies_of(prepared: Prepared) -> float:
    """About how many titles the fleet holds when it is full."""
    costs, room = fleet_room(prepared)
    return min(room / float(costs.mean()), len(costs) * len(prepared.boxes))


def placement_report(prepared: Prepared) -> dict[str, Any] | None:
    """How the first run's copies meet the demand, under exact repacking. None unless they are fixed."""
    scenario = prepared.scenario
    plain = _is_the_papers_model(prepared) and not scenario.drift and scenario.mode == "dsn"
    small = copies_of(prepared) <= _MOST_COPIES and len(prepared.names) <= _MOST_TITLES
    if not (plain and scenario.segments == 1 and small and is_fixed(prepared)):
        return None
    core = Run(prepared).core
    holdings = [core.holdings(box) for box in range(len(prepared.boxes))]
    fleet = holdings, [box.slots or 0 for box in prepared.boxes], title_demand(prepared)
    try:
        exact = float(theory.stationary_loss(*fleet) @ prepared.popularity)
    except InputError:  # too many states
        exact = None
    overloaded = None
    if violation := theory.hall_violation(*fleet):
        names = [prepared.names[title] for title in sorted(violation.titles)]
        overloaded = {"titles": names, "streams": violation.streams, "slots": violation.slots}
    return {
        "exact_loss": exact,
        "limit_loss": float(theory.kelly_loss(*fleet) @ prepared.popularity),
        "overloaded": overloaded,
    }
