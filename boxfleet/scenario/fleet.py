"""The boxes that a scenario describes."""

from typing import NamedTuple

from boxfleet.scenario.settings import Scenario
from boxfleet_wire.units import parse_storage


class BoxSpec(NamedTuple):
    """Exactly one of the two storages is set."""

    slots: int
    storage_titles: int | None
    storage_bytes: int | None


def box_specs(scenario: Scenario) -> list[BoxSpec]:
    """One entry a box. Groups keep their proportions when `boxes` differs from their sum."""
    if not scenario.box_groups:
        return [BoxSpec(scenario.slots, *parse_storage(scenario.storage))] * scenario.boxes
    total = sum(group.count for group in scenario.box_groups)
    specs: list[BoxSpec] = []
    so_far = 0
    for group in scenario.box_groups:
        so_far += group.count
        spec = BoxSpec(group.slots or scenario.slots, *parse_storage(group.storage or scenario.storage))
        specs += [spec] * (round(so_far * scenario.boxes / total) - len(specs))
    return specs
