"""The floors that hold for a whole scenario. Each is claimed only where its assumptions are met."""

import math
from collections.abc import Sequence

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import DEFAULT_LOAD
from boxfleet.theory.erlang import erlang_loss
from boxfleet.theory.ladders import ladder_floors, uplink_floor
from boxfleet.theory.p2p import p2p_optimum
from boxfleet.theory.recorded import excess_seconds, unavoidable_fetches, unavoidable_losses
from boxfleet.theory.speeds import room_by_speed, shares_stored
from boxfleet.theory.storage import best_value, shared_copies_floor
from boxfleet.workload.prepare import Prepared
from tracker.core import Capacity

FIXED_PLACEMENTS = frozenset({"uniform", "proportional", "independent", "hot-warm-cold"})


def loss_floor(prepared: Prepared) -> float | None:
    """The best lower bound on the scenario's expected loss, or None where nothing is proved."""
    scenario = prepared.scenario
    same_requests = scenario.runs == 1 or (scenario.trace is not None and scenario.holding == "fixed")
    if not (is_steady(scenario) or same_requests):
        return None  # the bound would be of the first run only
    return max(floors(prepared).values(), default=None)


def is_steady(scenario: Scenario) -> bool:
    """Whether requests are Poisson at one rate, with the same shares by rank throughout."""
    return scenario.trace is None and not scenario.flash_crowds and scenario.daily_cycle is None


def origin_floor(prepared: Prepared) -> float | None:
    """The best lower bound on origin load, where viewers or bit rates make that differ from the loss."""
    scenario = prepared.scenario
    if not (prepared.is_watched_in_part or scenario.has_uplinks):
        return None
    if not (is_steady(scenario) or scenario.runs == 1 or scenario.trace):
        return None
    return max(floors(prepared, by_bytes=True).values(), default=None)


def is_fixed(prepared: Prepared) -> bool:
    """Whether the copies stay where they were first put."""
    return prepared.scenario.placement in FIXED_PLACEMENTS and not prepared.faults


def offered_streams(prepared: Prepared) -> float:
    """The mean number of streams that would be playing if none were turned away."""
    if is_steady(prepared.scenario):
        return (prepared.scenario.load or DEFAULT_LOAD) * prepared.slots
    return float(prepared.workload.holds.sum() / prepared.workload.span)


def title_demand(prepared: Prepared) -> Floats:
    """The offered streams, by title."""
    watched = prepared.popularity * prepared.durations
    return watched * (offered_streams(prepared) / float(watched.sum()))


def floors(prepared: Prepared, *, by_bytes: bool = False) -> dict[str, float]:
    """Floors on `loss`, or on `origin_load` if `by_bytes`, by what causes them.

    `slots` and `storage` hold for any policy; `fixed_placement` only because this scenario has one.
    """
    if prepared.workload.stretches is not None:
        return ladder_floors(prepared, is_steady(prepared.scenario)) if by_bytes else {}
    if is_steady(prepared.scenario):
        return {cause: round(floor, 12) for cause, floor in _steady_floors(prepared, by_bytes).items()}
    return {cause: floor for cause, floor in _recorded_floors(prepared, by_bytes).items() if floor > 1e-12}


def _steady_floors(prepared: Prepared, by_bytes: bool) -> dict[str, float]:
    scenario, boxes = prepared.scenario, prepared.boxes
    popularity = np.asarray(prepared.popularity, dtype=float)
    weights = popularity * prepared.sizes if by_bytes else popularity
    weights = weights / weights.sum()
    box_slots, offered = _most_streams(prepared), offered_streams(prepared)
    slots = sum(box_slots)
    demand = title_demand(prepared)
    alike = bool(np.allclose(weights * offered, demand, rtol=1e-9, atol=0))  # every slot is worth the same
    costs, room = fleet_room(prepared)
    if scenario.drift and not (alike and np.ptp(costs) == 0 and np.allclose(weights, popularity)):
        return {}  # titles that differ swap ranks, so the first moment's figures do not last

    # A request cannot be foreseen, so at best the fleet holds one copy each of the likeliest titles.
    found = {"storage": max(0.0, 1 - best_value(weights, costs, room))}
    wanted = demand > 0
    carried = best_value(weights[wanted], demand[wanted], slots)
    if scenario.mode == "p2p" and len(scenario.zones) > 1:
        return found  # the bounds on slots take a request to come from any box alike
    if scenario.mode == "p2p":
        same_boxes = len(set(boxes)) == 1 and not prepared.faults
        if alike and same_boxes and scenario.segments == 1 and np.ptp(costs) == 0 and room >= len(boxes):
            found["slots"] = p2p_optimum(weights, storage=round(room / len(boxes)), load=offered / slots).loss
        else:
            found["slots"] = max(0.0, 1 - carried - best_value(weights, costs, room / len(boxes)))
        return found
    found["slots"] = erlang_loss(offered, slots) if alike else max(0.0, 1 - carried)
    if by_bytes and scenario.has_uplinks:
        found["storage"] = max(found["storage"], _unsendable_or_unstored(prepared, weights))
        found["uplink"] = uplink_floor(prepared, weights)
    if is_fixed(prepared) and not scenario.drift:
        # One stripe's copy can keep all of its box's slots busy, so a title's copy counts once a stripe.
        slots_a_copy = max(box_slots) * scenario.segments
        found["fixed_placement"] = shared_copies_floor(weights, demand, costs, room, slots_a_copy)
    return found


def _unsendable_or_unstored(prepared: Prepared, weights: Floats) -> float:
    """The least weight of the titles that have no copy on a box fast enough to send them."""
    sizes = np.maximum(prepared.sizes, 1.0)
    in_bytes = any(box.storage_bytes for box in prepared.boxes)
    costs, rooms = sizes if in_bytes else np.ones(len(sizes)), room_by_speed(prepared, in_bytes)
    order = np.argsort(-weights / costs)
    rates = prepared.sizes / prepared.durations
    return float(weights[order] @ (1 - shares_stored(costs[order], rates[order], rooms)))


def _recorded_floors(prepared: Prepared, by_bytes: bool) -> dict[str, float]:
    """Floors for exactly these requests, which hold even for a policy that knows them all beforehand."""
    workload = prepared.workload
    counted, watched = counted_viewings(prepared)
    times, titles, holds = workload.times[counted], workload.titles[counted], workload.holds[counted]
    sizes = np.asarray(prepared.sizes, dtype=float)
    rates = sizes / prepared.durations
    weights = np.bincount(titles, watched if by_bytes else None, len(sizes)).astype(float)
    total = float(weights.sum())
    if not total:
        return {}
    costs, room = fleet_room(prepared)
    found = {}
    if is_fixed(prepared):
        found["fixed_placement"] = 1 - best_value(weights, costs, room) / total
    if by_bytes and np.ptp(sizes) == 0 and (holds == prepared.durations[titles]).all():
        found["storage"] = unavoidable_fetches(titles, math.ceil(room)) / len(titles)
    elif by_bytes:
        # What the fleet lacks when the warm-up ends leaves the origin at least once.
        once = np.zeros(len(sizes))
        np.maximum.at(once, titles, np.minimum(watched, sizes[titles]))
        found["storage"] = (float(once.sum()) - best_value(once, costs, room)) / total
    if prepared.scenario.mode == "dsn":
        slots = sum(_most_streams(prepared))
        if by_bytes:
            found["slots"] = excess_seconds(times, holds, slots) * float(rates[titles].min()) / total
        else:
            found["slots"] = unavoidable_losses(times, holds, slots) / total
    return found


def counted_viewings(prepared: Prepared) -> tuple[Ints, Floats]:
    """The viewings of single files that begin after the warm-up, and the bytes that each watches."""
    workload = prepared.workload
    counted = np.flatnonzero(workload.times >= prepared.warmup_s)
    return counted, (prepared.sizes / prepared.durations)[workload.titles[counted]] * workload.holds[counted]


def _most_streams(prepared: Prepared) -> list[int]:
    """By box, how many streams it could upload if all had the lowest bit rate."""
    lowest = max(math.floor(prepared.ladders.rates.min()), 1)
    return [box.slots or (box.uplink or 0) // lowest for box in prepared.boxes]


def fleet_room(prepared: Prepared, boxes: Sequence[Capacity] | None = None) -> tuple[Floats, float]:
    """What a copy of each title takes, and the room of the whole fleet or of some `boxes`, in one unit."""
    boxes = prepared.boxes if boxes is None else boxes
    sizes = np.asarray(prepared.sizes, dtype=float)
    in_titles = sum(box.storage_titles or 0 for box in boxes)
    in_bytes = np.array([box.storage_bytes or 0 for box in boxes], dtype=float)
    if not any(box.storage_titles for box in prepared.boxes) and np.ptp(sizes) > 0:
        return np.maximum(sizes, 1.0), float(in_bytes.sum())
    stripes = prepared.scenario.segments
    fitting = np.floor(in_bytes * stripes / max(sizes.min(), 1.0)) / stripes
    return np.ones(len(sizes)), in_titles + float(fitting.sum())
