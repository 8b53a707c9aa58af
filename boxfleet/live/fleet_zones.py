"""A running fleet has its own zones and its own price. A scenario only says how viewers are spread."""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from boxfleet.live.survey import Survey
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import DEFAULTS
from boxfleet.scenario.tables import Zone
from boxfleet.scenario.values import suggestion
from boxfleet.scenario.zones import viewer_shares
from boxfleet_wire.errors import InputError


def zone_settings(scenario: Scenario, fleet: Survey) -> dict[str, Any]:
    """If the scenario lists zones, the fleet's others get no viewers. If not, all get equal shares."""
    for zone in scenario.zones:
        if zone.name not in fleet.zones:
            advice = suggestion(zone.name, fleet.zones) if fleet.zones else "start its tracker with --zones"
            raise InputError(f"zones: the fleet has no zone {zone.name!r}; {advice}")
    if not fleet.zones:
        return {}
    shares = viewer_shares(scenario.zones)
    listed = {
        zone.name: replace(zone, share=share) for zone, share in zip(scenario.zones, shares, strict=True)
    }
    unlisted = {
        name: Zone(name=name, share=0 if listed else None) for name in fleet.zones if name not in listed
    }
    zones = [replace(zone, networks=fleet.zones[name]) for name, zone in (listed | unlisted).items()]
    return {"zones": zones, "crossing_cost": fleet.summary["crossing_cost"]}


def fleet_zone_notes(asked: Scenario, fleet: Survey) -> Iterator[str]:
    if not fleet.zones:
        return
    if not (asked.zones or asked.trace):
        yield "Viewers were spread equally over the fleet's zones; a scenario's `zones` can give them shares."
    if asked.crossing_cost not in (DEFAULTS["crossing_cost"], price := fleet.summary["crossing_cost"]):
        yield f"The crossing cost is the fleet's {price:g}, and not the scenario's {asked.crossing_cost:g}."
    if strays := sum(box["zone"] is None for box in fleet.boxes):
        yield f"Boxes in no zone: {strays:,}. All that they send to a zone crosses; the floors ignore that."
