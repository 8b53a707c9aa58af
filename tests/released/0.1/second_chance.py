"""A placement that stores a title only once it has been missed a few times.

boxfleet simulate --placement examples/policies/second_chance.py:SecondChance --placement-option misses=3
"""

from collections import Counter
from dataclasses import dataclass

from boxfleet import Copy, Placement


class SecondChance(Placement):
    @dataclass
    class Options:
        misses: int = 2

    def setup(self) -> None:
        self.misses: Counter[int] = Counter()

    def pull(self, part: int, box: int | None, now: float) -> Copy | None:
        fleet = self.fleet
        self.misses[part] += 1
        if box is None:
            box = next(fleet.idle_boxes(), None)
        if self.misses[part] < self.options.misses or box is None or part in fleet.holdings(box):
            return None
        if fleet.room(box) >= fleet.footprint(box, part):
            return Copy(box, part)
        uploading = {stream.part for stream in fleet.streams_on(box)}
        for old in fleet.holdings(box):  # oldest first
            if old not in uploading and fleet.room(box) + fleet.footprint(box, old) >= fleet.footprint(
                box, part
            ):
                return Copy(box, part, evict=[old])
        return None

    def removed(self, box: int, part: int, now: float) -> None:
        del self.misses[part]
