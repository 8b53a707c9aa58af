"""Where made-up viewers are, and what difference that makes to them."""

from collections.abc import Iterator

import numpy as np

from boxfleet.arrays import Ints
from boxfleet.scenario import Scenario
from boxfleet.scenario.boxes import box_specs
from boxfleet.scenario.settings import DEFAULTS
from boxfleet.scenario.zones import viewer_shares
from boxfleet.workload.requests import draw_ranks
from boxfleet_wire.errors import InputError


def draw_zones(scenario: Scenario, viewings: int, rng: np.random.Generator) -> Ints | None:
    return draw_ranks(rng, np.array(viewer_shares(scenario.zones)), viewings) if scenario.zones else None


def to_taste(
    scenario: Scenario, titles: Ints, zones: Ints | None, count: int, rng: np.random.Generator
) -> Ints:
    """The same viewings, of which each zone's `taste` go by its own shuffle of the `count` titles."""
    titles = titles.copy()
    for place, zone in enumerate(scenario.zones):
        if zone.taste:
            own = np.flatnonzero(zones == place)
            own = own[rng.random(len(own)) < zone.taste]
            titles[own] = rng.permutation(count)[titles[own]]
    return titles


def draw_homes(scenario: Scenario, zones: Ints | None, viewings: int, rng: np.random.Generator) -> Ints:
    """Each viewer's own box, which is in the viewer's zone."""
    homes = rng.integers(scenario.boxes, size=viewings)
    box_zones = np.array([box.zone for box in box_specs(scenario)] if scenario.zones else [])
    for place, zone in enumerate(scenario.zones):
        viewers, boxes = np.flatnonzero(zones == place), np.flatnonzero(box_zones == zone.name)
        if len(viewers) and not len(boxes):
            raise InputError(
                f"zones: {zone.name!r} has viewers and no box; with --mode p2p each viewer has one"
            )
        homes[viewers] = rng.choice(boxes, len(viewers))
    return homes


def zone_notes(scenario: Scenario) -> Iterator[str]:
    if not scenario.zones and scenario.crossing_cost != DEFAULTS["crossing_cost"]:
        yield "The setting crossing_cost is not used: the scenario has no zones."
    if scenario.trace and any(zone.taste for zone in scenario.zones):
        yield "The zones' taste is not used: the viewers of a trace watch what they did."
