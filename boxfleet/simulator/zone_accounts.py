"""Which zone each byte of a simulated run went to, and where it came from."""

import numpy as np

from boxfleet.arrays import Floats
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import Reads
from boxfleet_wire.zones import crosses
from client.load.tally import ZoneTraffic
from tracker.core import ORIGIN


class ZoneAccounts:
    """Each array of bytes has an entry for each zone, and a last one for no zone."""

    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self._names = [*(zone.name for zone in prepared.scenario.zones), ""]
        self._places = {name: place for place, name in enumerate(self._names)}
        self.watched, self.from_origin, self.crossed = np.zeros((3, len(self._names)))

    def of_reads(self, reads: Reads, weights: Floats | float = 1.0) -> Floats:
        """Their bytes, by their viewers' zones."""
        zones, count = self._prepared.workload.zones, len(self._names)
        if zones is None:
            return np.zeros(count)
        sizes = reads.sizes(self._prepared.ladders) * weights
        return np.asarray(np.bincount(zones[reads.viewings] % count, sizes, count), np.float64)

    def sent(self, size: float, source: int, zone: str) -> None:
        """A box, or the origin, has sent bytes to a box or a viewer in that zone."""
        if source == ORIGIN:
            self.from_origin[self._places[zone]] += size
        elif crosses(self._prepared.boxes[source].zone, zone):
            self.crossed[self._places[zone]] += size

    def by_zone(self) -> dict[str, ZoneTraffic]:
        if not self._prepared.scenario.zones:
            return {}
        rows = np.array([self.watched, self.from_origin, self.crossed]).T.round().astype(np.int64).tolist()
        return {
            name: ZoneTraffic(*row) for name, row in zip(self._names, rows, strict=True) if name or any(row)
        }
