"""What the tracker has seen since it started."""

from collections import deque
from collections.abc import Sequence
from typing import Final, NamedTuple

from boxfleet_wire import outcomes
from boxfleet_wire.protocol.messages import Charged
from tracker.control.records import BoxRecord, Ticket, TitleRecord
from tracker.core import StreamRequest

DEMAND_HALF_LIFE_S: Final = 60.0
SAMPLE_S: Final = 1.0
_SAMPLES: Final = 900
_RECENT_MOVES: Final = 100


class Totals(NamedTuple):
    """Running totals at one moment."""

    at: float
    requests: int
    losses: int
    viewer_bytes: float
    origin_bytes: float
    streams: int


class MoveRecord(NamedTuple):
    at: float
    path: str
    source: str
    target: str | None  # None: the origin


class Traffic:
    """The bytes that went to the whole fleet's viewers and boxes, or to those of one zone.

    Video does not pass through the tracker, so it takes each viewing to be as long as was asked. Only fills
    and the bytes that cross between zones are measured, by the boxes.
    """

    def __init__(self) -> None:
        self.viewer_bytes = self.origin_stream_bytes = 0.0
        self.origin_fill_bytes = self.box_fill_bytes = 0
        self.crossing_stream_bytes = self.crossing_fill_bytes = 0

    @property
    def origin_bytes(self) -> float:
        return self.origin_stream_bytes + self.origin_fill_bytes

    @property
    def crossing_bytes(self) -> int:
        return self.crossing_stream_bytes + self.crossing_fill_bytes

    def cost_bytes(self, crossing_cost: float) -> float:
        """In bytes from the origin."""
        return self.origin_bytes + crossing_cost * self.crossing_bytes


class Statistics(Traffic):
    def __init__(self, zones: Sequence[str]) -> None:
        super().__init__()
        # With zones, the empty name is for all that is in none.
        self.by_zone = {name: Traffic() for name in (*zones, "") if zones}
        self.outcomes = [0] * len(outcomes.NAMES)
        self.viewings = self.interrupted = self.moves = self.resumes = self.waits = 0
        self.waited_s = 0.0
        self.recent_moves: deque[MoveRecord] = deque(maxlen=_RECENT_MOVES)
        self.history: deque[Totals] = deque(maxlen=_SAMPLES)
        # Later requests weigh more, which saves decaying every title at every tick.
        self._weight, self._weighed_at = 1.0, 0.0

    @property
    def losses(self) -> int:
        return sum(self.outcomes[outcomes.PULLED :]) + self.interrupted

    def count(self, entry: TitleRecord, outcome: int, size: float, request: StreamRequest) -> None:
        """A request for a title, or for one chunk of it."""
        self.outcomes[outcome] += 1
        entry.outcomes[outcome] += 1
        if not request.continues:
            self.viewings += 1
            entry.demand += self._weight
        if outcome != outcomes.LEFT:
            self.count_bytes(size, request.zone, from_origin=outcome >= outcomes.NO_COPY)

    def count_move(self, ticket: Ticket, source: BoxRecord, target: BoxRecord | None, now: float) -> None:
        """A `target` of None is the origin."""
        if target is not None:
            self.moves += 1
        else:
            self.interrupted += 1
            if not ticket.timed:  # else each segment is counted as it is asked for
                for traffic in self._all_and(ticket.stream.zone):
                    traffic.origin_stream_bytes += max(0.0, ticket.stream.ends - now) * ticket.record.rate
        path = ticket.record.entry.title.path
        self.recent_moves.append(MoveRecord(now, path, source.name, target.name if target else None))

    def count_bytes(self, size: float, zone: str, from_origin: bool) -> None:
        self.viewer_bytes += size
        if from_origin:
            self.origin_stream_bytes += size
        if self.by_zone:  # not by `_all_and`, since this runs for every request
            self.by_zone[zone].viewer_bytes += size
            self.by_zone[zone].origin_stream_bytes += size * from_origin

    def count_fill(self, charged: Charged) -> None:
        for traffic in self._all_and(charged.zone):
            traffic.origin_fill_bytes += charged.origin_bytes
            traffic.box_fill_bytes += charged.box_bytes
            traffic.crossing_fill_bytes += charged.crossing_bytes if charged.zone else 0

    def count_crossing(self, zone: str, size: int) -> None:
        """A box outside this zone has sent so much to viewers in it."""
        for traffic in self._all_and(zone) if zone else ():
            traffic.crossing_stream_bytes += size

    def _all_and(self, zone: str) -> tuple[Traffic, ...]:
        return (self, self.by_zone[zone]) if self.by_zone else (self,)

    def demand_of(self, entry: TitleRecord) -> float:
        """The title's viewings, each counting half as much every DEMAND_HALF_LIFE_S."""
        return entry.demand / self._weight

    def sample(self, entries: list[TitleRecord], streams: int, now: float) -> None:
        if self.history and now - self.history[-1].at < SAMPLE_S:
            return
        self.history.append(
            Totals(now, sum(self.outcomes), self.losses, self.viewer_bytes, self.origin_bytes, streams)
        )
        self._weight *= 2 ** min(100.0, (now - self._weighed_at) / DEMAND_HALF_LIFE_S)
        self._weighed_at = now
        if self._weight > 1e100:
            for entry in entries:
                entry.demand /= self._weight
            self._weight = 1.0
