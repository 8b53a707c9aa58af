"""The instructions of the call in progress. A decision that fails halfway is taken back from here."""

from tracker.core.instructions import ORIGIN, Evict, Fill, Instruction, Instructions, Move
from tracker.core.mistakes import Mistakes
from tracker.core.state import FleetState
from tracker.policy import Admission, Placement


class Journal:
    def __init__(
        self, fleet: FleetState, placement: Placement, admission: Admission, mistakes: Mistakes
    ) -> None:
        self._fleet = fleet
        self.steps: list[Instruction] = []  # empty between calls on the core
        self._were_partial: set[tuple[int, int]] = set()  # of the copies that this call has discarded
        self._added = mistakes.notifier(placement, Placement, "added")
        self._removed = mistakes.notifier(placement, Placement, "removed")
        self._started = mistakes.notifier(admission, Admission, "started")

    def take(self) -> Instructions:
        """End the call, and give its instructions."""
        steps = self.steps[:]
        self.steps.clear()
        self._were_partial.clear()
        return steps

    def store(self, box: int, part: int, now: float, *, usable: bool = True, whole: bool = True) -> None:
        self._fleet.store(box, part, whole)
        if usable:
            self._fleet.offer(box, part)
        if self._added:
            self._added(box, part, now)

    def discard(self, box: int, part: int, now: float) -> None:
        if not self._fleet.holdings[box][part]:
            self._were_partial.add((box, part))
        self._fleet.discard(box, part)
        if self._removed:
            self._removed(box, part, now)

    def undo(self, mark: int, now: float) -> None:
        """Take back the instructions from `steps[mark]` on, none of which is a box-to-box fill."""
        fleet = self._fleet
        undone = self.steps[mark:][::-1]
        del self.steps[mark:]
        first_box = {move.stream: move.source for move in undone if isinstance(move, Move)}
        interrupted = [stream for stream in first_box if stream.box == ORIGIN]
        for stream in first_box:
            if stream.box != ORIGIN:
                fleet.detach(stream)
        for step in undone:
            if isinstance(step, Fill):
                self.discard(step.box, step.part, now)
            elif isinstance(step, Evict):
                self.store(step.box, step.part, now, whole=step not in self._were_partial)
        for stream, box in first_box.items():
            fleet.attach(stream, box)
        if self._started:
            for stream in interrupted:
                self._started(stream)
