"""An admission that looks at only a few random holders, as a tracker without an index would.

boxfleet simulate --admission examples/policies/two_choices.py:TwoChoices --admission-option choices=3
"""

from dataclasses import dataclass

from boxfleet import Admission


class TwoChoices(Admission):
    knows_chunks = True

    @dataclass
    class Options:
        choices: int = 2

    def admit(self, part: int, now: float) -> int | None:
        holders = list(self.fleet.holders(part))
        looked_at = self.random.sample(holders, min(self.options.choices, len(holders)))
        box = max(looked_at, key=self.fleet.free_slots, default=None)
        return box if box is not None and self.fleet.can_send(box, part) else None
