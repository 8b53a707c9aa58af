"""Another fleet for the same requests."""

import dataclasses
import math
from collections import Counter
from typing import Any

import msgspec
import numpy as np

from boxfleet.scenario.boxes import box_specs, slots_at
from boxfleet.scenario.tables import MOST_LOAD
from boxfleet.theory.floors import offered_streams
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.zones import draw_homes

_MOST_BOXES = 1_000_000
_STEPS_A_LADDER = 20


class Dimension:
    """The number of boxes, or the storage of every box, as a whole number of steps.

    A step of storage is a title; where storage is in bytes, one of mean size, or a share of a ladder.
    """

    def __init__(self, name: str, base: Prepared) -> None:
        self.name, self.base = name, base
        scenario = base.scenario
        self.in_bytes = name == "storage" and all(box.storage_bytes for box in base.boxes)
        self.steps_a_title = _STEPS_A_LADDER if self.in_bytes and base.ladders.is_segmented else 1
        self._unit = math.ceil(base.sizes.mean() / self.steps_a_title) if self.in_bytes else 1
        self.least, self.most = 1, len(base.names) * self.steps_a_title
        if name == "boxes":
            fewest_slots = min(slots_at([box], base.stream_rate) for box in set(base.boxes))
            overloaded = offered_streams(base) / MOST_LOAD / fewest_slots
            self.least = max(int(overloaded) + 1, len(scenario.box_groups), scenario.counter_boxes or 1)
            if scenario.mode == "p2p" and scenario.zones:
                self.least = max(self.least, _fewest_with_every_zone(base))
            self.most = max(_MOST_BOXES, self.least, scenario.boxes)

    def value(self, steps: int) -> int:
        """Boxes, titles or bytes."""
        return steps * self._unit

    def resized(self, prepared: Prepared, steps: int) -> Prepared:
        scenario = prepared.scenario
        changes: dict[str, Any] = {"boxes": steps}
        if self.name == "storage":
            changes = {
                "storage": f"{self.value(steps)}B" if self.in_bytes else steps,
                "box_groups": [msgspec.structs.replace(group, storage=None) for group in scenario.box_groups],
            }
        # The catalogue is already made, and must not grow with the fleet.
        scenario = scenario.replace(classes=(), **changes)
        boxes = box_specs(scenario)
        scenario = scenario.replace(
            load=min(offered_streams(prepared) / slots_at(boxes, prepared.stream_rate), MOST_LOAD)
        )
        workload = prepared.workload
        if workload.homes is not None and len(boxes) != len(prepared.boxes):
            homes = draw_homes(scenario, workload.zones, len(workload), np.random.default_rng(prepared.seed))
            workload = dataclasses.replace(workload, homes=homes)
        return dataclasses.replace(prepared, scenario=scenario, boxes=boxes, workload=workload)


def _fewest_with_every_zone(base: Prepared) -> int:
    """From this many boxes upwards, no zone that has boxes is left without. Viewers at boxes need that."""
    zones = Counter(box.zone for box in base.boxes)
    scenario = base.scenario.replace(classes=(), counter_boxes=None)
    groups = max(len(scenario.box_groups), 1)
    count = min(len(base.boxes), 2 * groups * math.ceil(len(base.boxes) / min(zones.values())))
    while count > 1 and {box.zone for box in box_specs(scenario.replace(boxes=count - 1))} >= zones.keys():
        count -= 1
    return count
