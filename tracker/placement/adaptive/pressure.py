"""What an area's recent behaviour says about its slots and its streams. Time is in title durations.

An uplink counts as the number of average streams that it can carry.
"""

import math

from tracker.policy import BoxPool

# A stream that one title cannot place also crowds its neighbours, which the loss table does not see. So
# the table is kept this much gloomier than the misses that we count, and less so if there is room to spare.
_GLOOM = 3.2
_CROWDED = 0.85  # the share of the slots that are busy when the gloom is full
# New copies go to the idle boxes, so even a few idle slots make them useful.
_IDLE_WEIGHT = 8


class SlotPressure:
    def __init__(self, pool: BoxPool) -> None:
        self._pool = pool

        # Counted by the policy since the last reading.
        self.requests = 0
        self.free_slots = 0  # summed over the requests
        self.streams_begun = 0
        self.crowded_out = 0  # requests that had a holder and found no slot on one
        self.jammed = 0  # those of them that came while some other box had a free slot

        self.slot_price = 0.0  # the chance that taking a slot turns another viewer away
        self.slack = 1.0  # the chance that a further upload finds a slot which would else be idle
        self.openness = 0.45  # see losses.py
        self.watched = 1.0  # how long a stream lasts, as a share of its part's play time
        self.stream_rate = math.inf  # of the average stream, in bytes a second
        self.stream_length = 1.0  # the play time of the average request

        self._crowded_rate = self._idle = self._busy = 0.0
        self._slot_time = self._play_time = 0.0

    def streams(self, rate: float) -> float:
        """How many streams of that rate its boxes can carry."""
        uplink = self._pool.total_uplink()
        return self._pool.total_slots() - uplink + uplink / rate

    def idle_share(self) -> float:
        return self._pool.total_free_slots() / (self._pool.total_slots() or 1)

    def read(self, elapsed: float, rate: float, length: float, expected_jams: float) -> None:
        """`rate` and `length` are the requests' averages. `expected_jams` is what the loss table foresaw."""
        self.stream_rate, self.stream_length = rate, length
        slots = self.streams(rate)
        free = self.free_slots / self.requests if self.requests else self._pool.total_free_slots()
        idle = slots * min(free / (self._pool.total_slots() or 1), 1)
        news = -math.expm1(-elapsed / 3)
        self._crowded_rate += news * (self.crowded_out * length / elapsed - self._crowded_rate)
        self._idle += news * (idle - self._idle)
        crowded = self._crowded_rate * self.watched
        self.slot_price = crowded / (crowded + self._idle + 1e-9)
        self.slack = 1 - crowded / (crowded + _IDLE_WEIGHT * self._idle + 1e-9)

        crowding = min((1 - idle / (slots or 1)) / _CROWDED, 1)
        expected = expected_jams / max(_GLOOM * crowding, 1)
        error = (expected - self.jammed) / (expected + self.jammed + 2)
        self.openness = min(max(self.openness + 0.05 * min(elapsed / length, 1) * error, 0.2), 0.9)

        # Little's law, with a few whole streams as a prior. It needs no word from the viewers.
        kept, busy = math.exp(-min(elapsed, 4) / 16), slots * (1 - self.idle_share())
        self._slot_time = self._slot_time * kept + (slots - idle) * elapsed
        self._play_time = self._play_time * kept + (self.streams_begun - (busy - self._busy)) * length
        self._busy = busy
        watched = (self._slot_time + 20) / (max(self._play_time, 0) + 20)
        self.watched = min(max(watched / 0.8, 0.02), 1.0)  # nearly whole counts as whole

        self.requests = self.free_slots = self.streams_begun = self.crowded_out = self.jammed = 0
