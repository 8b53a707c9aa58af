"""When the origin of a simulated run sends its bytes. It sends everything at the rate at which it plays."""

import numpy as np

from boxfleet.arrays import Floats
from boxfleet.results.origin_rate import steps_of
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import Reads


class OriginTimeline:
    def __init__(self, prepared: Prepared) -> None:
        self._prepared, self._steps = prepared, steps_of(prepared)
        self._bytes = np.zeros(self._steps.number)

    def add_reads(self, reads: Reads, stripes: int = 1) -> None:
        self.add(reads.times, reads.stops - reads.starts, reads.sizes(self._prepared.ladders) / stripes)

    def add(self, times: Floats, seconds: Floats, sizes: Floats) -> None:
        """Transfers that begin at these times, and go evenly."""
        rates = np.divide(sizes, seconds, out=np.zeros(len(sizes)), where=seconds > 0)
        self._bytes += self._from_then_on(times, rates) - self._from_then_on(times + seconds, rates)

    def _from_then_on(self, times: Floats, rates: Floats) -> Floats:
        """The bytes in each step of transfers that begin at these times and never end."""
        number, step_s = self._steps
        places = np.clip((times - self._prepared.warmup_s) / step_s, 0, number)
        steps = places.astype(np.int64)
        running = np.bincount(steps, rates, number + 1).cumsum()
        missed = np.bincount(steps, rates * (places - steps), number + 1)  # of the step in which they begin
        return np.asarray((running - missed)[:number] * step_s)

    def bit_rates(self) -> dict[int, float]:
        return dict(enumerate((8 * np.maximum(self._bytes, 0) / self._steps.seconds).tolist()))
