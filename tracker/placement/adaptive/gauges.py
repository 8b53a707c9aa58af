"""What the fleet's recent behaviour says about its slots and its viewers. Time is in title durations."""

import math

# A stream that one title cannot place also crowds its neighbours, which the loss table does not see. So
# the table is kept this much gloomier than the misses that we count.
_GLOOM = 3.2
# New copies go to the idle boxes, so even a few idle slots make them useful.
_IDLE_WEIGHT = 8


class Gauges:
    def __init__(self) -> None:
        # Counted by the policy since the last reading.
        self.requests = 0
        self.free_slots = 0  # summed over those requests
        self.streams_begun = 0
        self.crowded_out = 0  # requests that had a holder and found no slot on one
        self.jammed = 0  # those of them that came while some other box had a free slot

        self.slot_price = 0.0  # the chance that taking a slot turns another viewer away
        self.slack = 1.0  # the chance that a further upload finds a slot which would else be idle
        self.openness = 0.45  # see losses.py
        self.watched = 1.0  # the length of a viewing, as a share of its title

        self._crowded_rate = self._idle = 0.0
        self._busy = 0
        self._slot_time = self._streams_ended = 0.0

    def read(self, elapsed: float, slots: int, free: int, expected_jams: float) -> None:
        """`expected_jams` is the share of requests that the loss table would have had jammed."""
        idle = self.free_slots / self.requests
        news = -math.expm1(-elapsed / 3)
        self._crowded_rate += news * (self.crowded_out / elapsed - self._crowded_rate)
        self._idle += news * (idle - self._idle)
        crowded = self._crowded_rate * self.watched
        self.slot_price = crowded / (crowded + self._idle + 1e-9)
        self.slack = 1 - crowded / (crowded + _IDLE_WEIGHT * self._idle + 1e-9)

        expected = expected_jams * self.requests / _GLOOM
        error = (expected - self.jammed) / (expected + self.jammed + 2)
        self.openness = min(max(self.openness + 0.05 * min(elapsed, 1) * error, 0.2), 0.9)

        # Little's law, with a few whole viewings as a prior. It needs no word from the viewers.
        kept = math.exp(-min(elapsed, 4) / 16)
        self._slot_time = self._slot_time * kept + max(slots - idle, 0) * elapsed
        self._streams_ended = self._streams_ended * kept + self.streams_begun - (slots - free - self._busy)
        self._busy = slots - free
        watched = (self._slot_time + 20) / (max(self._streams_ended, 0) + 20)
        self.watched = min(max(watched / 0.8, 0.02), 1.0)  # nearly whole counts as whole

        self.requests = self.free_slots = self.streams_begun = self.crowded_out = self.jammed = 0
