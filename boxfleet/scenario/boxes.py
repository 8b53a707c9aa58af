"""The boxes that a scenario describes."""

from collections.abc import Iterable, Iterator

from boxfleet.scenario.scenario import Scenario
from boxfleet.scenario.tables import BoxGroup
from boxfleet.scenario.zones import dealt_zones
from boxfleet.units import parse_storage
from tracker.core import Capacity


def _counted_groups(scenario: Scenario) -> Iterator[tuple[BoxGroup, int]]:
    """Groups keep their proportions when `boxes` differs from their sum."""
    groups = scenario.box_groups or (BoxGroup(count=1),)
    total = sum(group.count for group in groups)
    so_far = placed = 0
    for group in groups:
        so_far += group.count
        count = round(so_far * scenario.boxes / total) - placed
        placed += count
        yield group, count


def groups_of(scenario: Scenario) -> list[BoxGroup]:
    """Each box's group."""
    return [group for group, count in _counted_groups(scenario) for _ in range(count)]


def box_specs(scenario: Scenario) -> list[Capacity]:
    """What each box is told that it has, and where it is."""
    specs: list[Capacity] = []
    dealt = dealt_zones(scenario.zones)
    for group, count in _counted_groups(scenario):
        upload = group if group.slots or group.uplink else scenario
        storage = parse_storage(group.storage or scenario.storage)
        spec = Capacity(upload.slots, upload.uplink, *storage, zone=group.zone or "")
        if scenario.zones and not group.zone:
            in_zone = {zone.name: spec._replace(zone=zone.name) for zone in scenario.zones}
            specs += [in_zone[next(dealt)] for _ in range(count)]
        else:
            specs += [spec] * count
    return specs


def slots_at(boxes: Iterable[Capacity], rate: float) -> float:
    """How many streams of this many bytes a second the boxes can upload at once, fractions included."""
    return sum(box.slots or (box.uplink or 0) / rate for box in boxes)
