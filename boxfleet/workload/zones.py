"""Where viewers are, and what difference that makes to them."""

from collections.abc import Iterator

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.scenario import Scenario
from boxfleet.scenario.boxes import box_specs
from boxfleet.scenario.settings import DEFAULTS
from boxfleet.scenario.zones import viewer_shares
from boxfleet.workload.requests import Workload, draw_ranks
from boxfleet_wire.errors import InputError

_TASTES = 1 << 32  # in a seed, it stands where a run's number does, and is beyond any of them


def draw_zones(scenario: Scenario, viewings: int, rng: np.random.Generator) -> Ints | None:
    return draw_ranks(rng, np.array(viewer_shares(scenario.zones)), viewings) if scenario.zones else None


def _own_ranking(scenario: Scenario, place: int, count: int) -> Ints:
    """What a zone puts at each rank. It is the same in every run, so that one floor holds for them all."""
    return np.random.default_rng([scenario.seed, _TASTES, place]).permutation(count)


def to_taste(
    scenario: Scenario, ranks: Ints, zones: Ints | None, count: int, rng: np.random.Generator
) -> Ints:
    """The same viewings, of which each zone's `taste` go by its own ranking of the `count` titles."""
    ranks = ranks.copy()
    for place, zone in enumerate(scenario.zones):
        if zone.taste:
            own = np.flatnonzero(zones == place)
            own = own[rng.random(len(own)) < zone.taste]
            ranks[own] = _own_ranking(scenario, place, count)[ranks[own]]
    return ranks


def popularity_by_zone(scenario: Scenario, common: Floats) -> Iterator[Floats]:
    """For each zone, the share of all viewings that are there and of each title."""
    for place, (zone, share) in enumerate(zip(scenario.zones, viewer_shares(scenario.zones), strict=True)):
        popularity = share * (1 - zone.taste) * common
        if zone.taste:
            popularity[_own_ranking(scenario, place, len(common))] += share * zone.taste * common
        yield popularity


def overall_popularity(scenario: Scenario, common: Floats) -> Floats:
    if scenario.trace or not any(zone.taste for zone in scenario.zones):
        return common
    return sum(popularity_by_zone(scenario, common), np.zeros(len(common)))


def draw_homes(scenario: Scenario, zones: Ints | None, viewings: int, rng: np.random.Generator) -> Ints:
    """Each viewer's own box, which is in the viewer's zone."""
    homes = rng.integers(scenario.boxes, size=viewings)
    box_zones = np.array([box.zone for box in box_specs(scenario)] if scenario.zones else [])
    for place, zone in enumerate(scenario.zones):
        viewers, boxes = np.flatnonzero(zones == place), np.flatnonzero(box_zones == zone.name)
        if len(viewers) and not len(boxes):
            raise InputError(
                f"zones: {zone.name!r} has viewers and no box, but with --mode p2p every viewer is at a box; "
                "give it boxes"
            )
        homes[viewers] = rng.choice(boxes, len(viewers))
    return homes


def zone_notes(scenario: Scenario, recorded: Workload | None) -> Iterator[str]:
    """`recorded` has the viewings of the trace, if there is one."""
    for name in ("crossing_cost", "address_column"):
        if not scenario.zones and getattr(scenario, name) != DEFAULTS[name]:
            yield f"The setting {name} is not used: the scenario has no zones."
    if not scenario.zones or recorded is None:
        return
    if any(zone.taste for zone in scenario.zones):
        yield "The zones' taste is not used: the viewers of a trace watch what they did."
    if recorded.zones is not None:
        yield (
            f"Viewers are put in zones by their addresses. {(recorded.zones < 0).sum():,} of the "
            f"{len(recorded):,} viewings are in no zone, and any box is near to those."
        )
    elif any(zone.networks for zone in scenario.zones):
        yield (
            "No addresses were found in the trace (--address-column), "
            "so its viewings are put in zones at random, by the zones' shares."
        )
    else:
        yield "The zones list no networks, so the trace's viewings are put in them at random, by share."
