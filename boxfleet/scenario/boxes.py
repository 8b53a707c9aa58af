"""The boxes that a scenario describes."""

from collections.abc import Iterable

from boxfleet.scenario.scenario import Scenario
from boxfleet.scenario.tables import BoxGroup
from boxfleet.units import parse_storage
from tracker.core import Capacity


def box_specs(scenario: Scenario) -> list[Capacity]:
    """One entry a box. Groups keep their proportions when `boxes` differs from their sum."""
    groups = scenario.box_groups or (BoxGroup(count=1),)
    total = sum(group.count for group in groups)
    specs: list[Capacity] = []
    so_far = 0
    for group in groups:
        so_far += group.count
        upload = group if group.slots or group.uplink else scenario
        spec = Capacity(upload.slots, upload.uplink, *parse_storage(group.storage or scenario.storage))
        specs += [spec] * (round(so_far * scenario.boxes / total) - len(specs))
    return specs


def slots_at(boxes: Iterable[Capacity], rate: float) -> float:
    """How many streams of this many bytes a second the boxes can upload at once, fractions included."""
    return sum(box.slots or (box.uplink or 0) / rate for box in boxes)
