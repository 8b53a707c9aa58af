"""An admission that lets a request wait while the fleet is full, with premium viewers at the front.

boxfleet simulate --admission examples/policies/priority_queue.py:PriorityQueue --load 1.1
"""

from dataclasses import dataclass

from boxfleet import Admission, Reject, Repack, Request, Wait


class PriorityQueue(Admission):
    knows_chunks = True

    @dataclass
    class Options:
        seconds: float = 5.0
        places: int = 20

    def admit(self, part: int, now: float) -> int | Repack | Reject | Wait | None:
        if (found := self.fleet.shortest_repack(part)) is not None:
            return found
        if any(self.fleet.can_send(box, part) for box in self.fleet.idle_boxes()):
            return None  # there is room on a box that lacks it, so the placement may pull it there
        if self.fleet.queue_length() >= self.options.places:
            return Reject()
        return Wait(self.options.seconds, priority=self.request.viewer_class == "premium")

    def after_decision(self, request: Request, outcome: str, now: float) -> None:
        if request.waited and outcome == "served":
            self.increment("served_after_waiting")
