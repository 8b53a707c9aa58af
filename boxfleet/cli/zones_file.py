"""What --zones and --crossing-cost set in a tracker."""

from pathlib import Path

from boxfleet.scenario import Scenario, values
from boxfleet.scenario.file import read_settings
from boxfleet_wire.errors import InputError


def with_zones(scenario: Scenario, file: Path | None, crossing_cost: str | None) -> Scenario:
    """The file may be a whole scenario, of which only the zones and their price are taken."""
    if file is not None:
        given = read_settings(file)
        with values.errors_about(file):
            if "zones" not in given:
                raise InputError(
                    'it has no zones; write zones = [{ name = "north", networks = ["10.1.0.0/16"] }]'
                )
            scenario = scenario.replace(
                **{key: given[key] for key in ("zones", "crossing_cost") if key in given}
            )
    if crossing_cost is None:
        return scenario
    if not scenario.zones:
        raise InputError("--crossing-cost is the price of bytes between zones; give those with --zones")
    return scenario.replace(crossing_cost=crossing_cost)
