"""What one run, or one share of a run, counted. Tallies of the same run add up."""

import math

import msgspec

# Delays are kept in buckets 2% wide, so that tallies from many hosts merge into true percentiles.
_BUCKET_RATIO = 1.02
_SHORTEST_S = 1e-5


class Delays(msgspec.Struct):
    """A histogram of times in seconds."""

    buckets: dict[int, int] = {}

    def record(self, seconds: float) -> None:
        bucket = round(math.log(max(seconds, _SHORTEST_S) / _SHORTEST_S, _BUCKET_RATIO))
        self.buckets[bucket] = self.buckets.get(bucket, 0) + 1

    def quantile(self, share: float) -> float | None:
        """The time that `share` of the records do not exceed; None without records."""
        left = share * sum(self.buckets.values())
        for bucket in sorted(self.buckets):
            left -= self.buckets[bucket]
            if left <= 0:
                return _SHORTEST_S * _BUCKET_RATIO**bucket
        return None


class Tally(msgspec.Struct):
    """Events after the warm-up. `failed` and `corrupt` cover the warm-up too: they are never acceptable."""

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
    slot_seconds: float = 0.0  # whole slots held by viewers, times the workload's seconds

    # Only a live run fills in the rest, in real seconds.
    start_delay: Delays = msgspec.field(default_factory=Delays)
    handover_gap: Delays = msgspec.field(default_factory=Delays)
    lateness: Delays = msgspec.field(default_factory=Delays)  # of the generator, against its schedule
    overrun: Delays = msgspec.field(default_factory=Delays)  # of a download, past its viewing's end
    stalls: int = 0
    stalls_after_moves: int = 0
    bad_pieces: int = 0  # refused by a viewer and fetched again elsewhere
    taken_from_origin_bytes: int = 0  # by viewers, warm-up included, to check against the origin's count

    @property
    def requests(self) -> int:
        return self.local + self.served + self.pulled + self.rejected

    def add(self, other: "Tally") -> None:
        for name in self.__struct_fields__:
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, Delays):
                mine, theirs = mine.buckets, theirs.buckets
            if isinstance(mine, dict):
                for key, count in theirs.items():
                    mine[key] = mine.get(key, 0) + count
            else:
                setattr(self, name, mine + theirs)
