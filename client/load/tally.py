"""What one run, or one share of a run, counted. Tallies of the same run add up."""

import math
from collections.abc import Mapping
from typing import Any

import msgspec

from boxfleet_wire import outcomes

# Delays are kept in buckets 2% wide, so that tallies from many hosts merge into true percentiles.
_BUCKET_RATIO = 1.02
_SHORTEST_S = 1e-5
POSITIONS = 10  # equal stretches of a title, by which bytes are counted
LATE_S = 3.0  # a segment that comes this long after it was due is late


class Delays(msgspec.Struct):
    """A histogram of times in seconds."""

    buckets: dict[int, int] = {}

    def record(self, seconds: float) -> None:
        bucket = round(math.log(max(seconds, _SHORTEST_S) / _SHORTEST_S, _BUCKET_RATIO))
        self.buckets[bucket] = self.buckets.get(bucket, 0) + 1

    def add(self, other: "Delays") -> None:
        _add_counts(self.buckets, other.buckets)

    def scaled(self, factor: float) -> "Delays":
        shift = round(math.log(factor, _BUCKET_RATIO))
        return Delays({bucket + shift: count for bucket, count in self.buckets.items()})

    def quantile(self, share: float) -> float | None:
        """The time that `share` of the records do not exceed; None without records."""
        left = share * sum(self.buckets.values())
        for bucket in sorted(self.buckets):
            left -= self.buckets[bucket]
            if left <= 0:
                return _SHORTEST_S * _BUCKET_RATIO**bucket
        return None


class Breakdown(msgspec.Struct):
    """Bytes by kind of rendition, and the same bytes by their position in the title."""

    renditions: dict[int, int] = {}
    positions: dict[int, int] = {}

    def count(self, kind: int, start: float, stop: float, size: int) -> None:
        """Bytes that lie evenly between two positions, which are shares of the title."""
        _add_counts(self.renditions, {kind: size})
        step, counted = min(int(start * POSITIONS), POSITIONS - 1), 0
        while step + 1 < min(stop, 1) * POSITIONS:
            before = round(size * ((step + 1) / POSITIONS - start) / (stop - start))
            _add_counts(self.positions, {step: before - counted})
            step, counted = step + 1, before
        _add_counts(self.positions, {step: size - counted})

    def scaled_to(self, total: int) -> "Breakdown":
        scale = total / max(sum(self.positions.values()), 1)
        return Breakdown(
            {kind: round(size * scale) for kind, size in self.renditions.items()},
            {step: round(size * scale) for step, size in self.positions.items()},
        )

    def add(self, other: "Breakdown") -> None:
        _add_counts(self.renditions, other.renditions)
        _add_counts(self.positions, other.positions)


class ZoneTraffic(msgspec.Struct):
    """The bytes that went to one zone. A fill goes to the zone of the box that it fills."""

    viewer_bytes: int = 0
    origin_bytes: int = 0  # for its viewers and its boxes
    crossing_bytes: int = 0  # from boxes outside it, for its viewers and its boxes

    def add(self, other: "ZoneTraffic") -> None:
        self.viewer_bytes += other.viewer_bytes
        self.origin_bytes += other.origin_bytes
        self.crossing_bytes += other.crossing_bytes


class Quality(msgspec.Struct):
    """What viewers got, from the whole fleet or from one box. Times are sums."""

    viewings: int = 0
    stalled_viewings: int = 0
    starts: int = 0  # viewings that began to play
    start_delay_s: float = 0.0
    played_s: float = 0.0
    stalled_s: float = 0.0
    played_bytes: float = 0.0
    switches: int = 0

    def add(self, other: "Quality") -> None:
        for name in self.__struct_fields__:
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def scale(self, seconds: float, size: float) -> None:
        """Multiply its times and its bytes."""
        self.start_delay_s *= seconds
        self.played_s *= seconds
        self.stalled_s *= seconds
        self.played_bytes *= size


class Tally(msgspec.Struct):
    """Events after the warm-up. `failed` and `corrupt` cover the warm-up too: they are never acceptable."""

    viewings: int = 0  # each makes one request, or one for each chunk
    local: int = 0
    served: int = 0
    pulled: int = 0
    rejected: int = 0
    interrupted: int = 0
    failed: int = 0
    corrupt: int = 0
    moves: int = 0

    viewer_bytes: int = 0
    origin_stream_bytes: int = 0
    origin_fill_bytes: int = 0
    box_fill_bytes: int = 0
    preload_bytes: int = 0

    rejections: dict[str, int] = {}  # by cause
    title_requests: dict[int, int] = {}  # by title index
    title_losses: dict[int, int] = {}
    # Whole slots held by viewers, times the workload's seconds. On an uplink, the mean bit rate is one slot.
    slot_seconds: float = 0.0
    watched: Breakdown = msgspec.field(default_factory=Breakdown)
    from_origin: Breakdown = msgspec.field(default_factory=Breakdown)
    waits: Delays = msgspec.field(default_factory=Delays)  # of the requests that a policy held
    waited_s: float = 0.0  # their sum
    counters: dict[str, int | float] = {}  # the policies' own
    by_class: dict[str, "Tally"] = {}  # only the outcomes, interruptions and waits of each class of viewer
    by_zone: dict[str, ZoneTraffic] = {}  # empty without zones; the empty name is for all that is in none
    quality: Quality = msgspec.field(default_factory=Quality)
    origin_bit_s: dict[int, float] = {}  # what the origin sent, in each equal step of the run

    # Only a live run fills in the rest, in real seconds.
    by_box: dict[str, Quality] = {}
    start_delay: Delays = msgspec.field(default_factory=Delays)
    handover_gap: Delays = msgspec.field(default_factory=Delays)
    lateness: Delays = msgspec.field(default_factory=Delays)  # of the generator, against its schedule
    overrun: Delays = msgspec.field(default_factory=Delays)  # of a download, past its viewing's end
    pulled_through: Breakdown = msgspec.field(default_factory=Breakdown)  # what pulling viewers watched
    uplink_bytes: float = 0.0  # what the streams of `slot_seconds` carried in that time
    segments: int = 0
    late_segments: int = 0
    stalls: int = 0
    stalls_after_moves: int = 0
    bad_pieces: int = 0  # refused by a viewer and fetched again elsewhere
    taken_from_origin_bytes: int = 0  # by viewers, warm-up included, to check against the origin's count

    @property
    def requests(self) -> int:
        return self.local + self.served + self.pulled + self.rejected

    @property
    def crossing_bytes(self) -> int:
        return sum(zone.crossing_bytes for zone in self.by_zone.values())

    def of_zone(self, zone: str) -> ZoneTraffic:
        return self.by_zone.setdefault(zone, ZoneTraffic())

    def count_in_zone(self, zone: str | None, watched: int = 0, origin: int = 0, crossing: int = 0) -> None:
        """`zone` is None if the fleet has no zones."""
        if zone is not None:
            self.of_zone(zone).add(ZoneTraffic(watched, origin, crossing))

    def with_class(self, viewer_class: str) -> list["Tally"]:
        """This tally, and that of the class if there is one."""
        if viewer_class and viewer_class not in self.by_class:
            self.by_class[viewer_class] = Tally()
        return [self, self.by_class[viewer_class]] if viewer_class else [self]

    def of_box(self, box: str) -> Quality:
        if box not in self.by_box:
            self.by_box[box] = Quality()
        return self.by_box[box]

    def count_request(self, title: int, outcome: int, viewer_class: str = "", waited_s: float = 0.0) -> None:
        _add_counts(self.title_requests, {title: 1})
        if outcome >= outcomes.PULLED:
            self.count_loss(title)
        for tally in self.with_class(viewer_class):
            tally.count_outcome(outcome)
            if waited_s:
                tally.count_wait(waited_s)

    def count_outcome(self, outcome: int, count: int = 1) -> None:
        name = outcomes.NAMES[outcome]
        if outcome >= outcomes.NO_COPY:
            _add_counts(self.rejections, {name: count})
            name = "rejected"
        setattr(self, name, getattr(self, name) + count)

    def count_wait(self, seconds: float) -> None:
        self.waits.record(seconds)
        self.waited_s += seconds

    def count_loss(self, title: int) -> None:
        _add_counts(self.title_losses, {title: 1})

    def count_watched(self, kind: int, start: float, stop: float, size: int, outcome: int) -> None:
        self.viewer_bytes += size
        self.watched.count(kind, start, stop, size)
        if outcome == outcomes.PULLED:
            self.pulled_through.count(kind, start, stop, size)

    def add(self, other: "Tally") -> None:
        for name in self.__struct_fields__:
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, Delays | Breakdown | Quality):
                mine.add(theirs)
            elif name == "by_box":
                for box, quality in theirs.items():
                    self.of_box(box).add(quality)
            elif name == "by_zone":
                for zone, traffic in theirs.items():
                    self.of_zone(zone).add(traffic)
            elif name == "by_class":
                for viewer_class, tally in theirs.items():
                    mine.setdefault(viewer_class, Tally()).add(tally)
            elif isinstance(mine, dict):
                _add_counts(mine, theirs)
            else:
                setattr(self, name, mine + theirs)


def _add_counts(counts: dict[Any, Any], more: Mapping[Any, float]) -> None:
    for key, count in more.items():
        counts[key] = counts.get(key, 0) + count
