"""A placement that stores a part only once it has been missed a few times.

boxfleet simulate --placement examples/policies/second_chance.py:SecondChance --placement-option misses=3
"""

from collections import Counter
from dataclasses import dataclass

from boxfleet import Copy, Placement


class SecondChance(Placement):
    knows_chunks = True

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
        if self.misses[part] < self.options.misses or box is None:
            return None
        if part in fleet.holdings(box) or not fleet.can_send(box, part):
            return None
        uploading = {stream.part for stream in fleet.streams_on(box)}
        lacking, victims = fleet.footprint(box, part) - fleet.room(box), []
        for old in fleet.holdings(box):  # oldest first
            if lacking > 0 and old not in uploading:
                victims.append(old)
                lacking -= fleet.footprint(box, old)
        return Copy(box, part, evict=victims) if lacking <= 0 else None

    def removed(self, box: int, part: int, now: float) -> None:
        del self.misses[part]
