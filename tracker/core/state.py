"""Who holds what and who uploads what, indexed so that a request costs the same in any size of fleet.

Nothing here checks a limit or calls a policy. Dicts stand in for sets because their order is repeatable.
Each box counts in its own units: upload in slots or bytes a second, and storage in titles or bytes.
"""

from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, compress, count

from boxfleet_wire.zones import ZoneTable
from tracker.core.instructions import ORIGIN
from tracker.core.parts import PartTable
from tracker.core.storage_model import Capacity, StorageModel
from tracker.policy import Stream

# Up to this many holders, looking at each is quicker than going through the boxes by idleness.
_FEW_HOLDERS = 10


class Feed(Stream):
    """A stream that fills a copy on another box."""

    target: int = ORIGIN


class FleetState:
    def __init__(self, table: PartTable, zones: ZoneTable) -> None:
        self.table, self.zone_table = table, zones
        self.model = StorageModel()

        # By part.
        self.holders: list[dict[int, None]] = []  # usable copies on boxes in service
        self.stream_counts: list[int] = []
        self.holder_counts = array("q")

        # By box.
        self.upload: list[int] = []  # its slots, or else its uplink in bytes a second
        self.free: list[int] = []  # of its upload; 0 unless it is in service
        self.uplinks: list[int] = []  # 0 if it counts slots
        self.needs: list[list[int]] = []  # the upload that a stream of each part takes here
        self.storage: list[int] = []
        self.room: list[int] = []
        self.footprints: list[list[int]] = []  # the room that each part takes here
        self.zones: list[str] = []
        self.up: list[bool] = []
        self.in_service: list[bool] = []
        self.holdings: list[dict[int, bool]] = []  # False while the box has only what viewers have read
        self.streams: list[dict[Stream, None]] = []
        self.arriving: list[dict[int, Feed]] = []  # by part; one table for the fleet would pause to grow

        self.relays: dict[tuple[int, int], None] = {}  # (box, part) that is fed only while it has a reader
        self.total_upload = 0
        self.total_uplink = 0
        self.total_free = 0
        self.has_uplinks = False

        # _levels[n] lists the boxes with n free slots, or whose free uplink has n binary digits.
        self._levels: list[list[int]] = [[]]
        self._idlest_first: list[list[int]] = []
        self._place: list[int] = []  # where each box is in its level

        # What failed searches have shown: see search.py.
        self.jammed_boxes: set[int] = set()
        self.jammed_parts: set[int] = set()
        self.loosened: dict[int, None] = {}

        self._boxes: tuple[int, ...] | None = None

    def boxes(self) -> Sequence[int]:
        if self._boxes is None:
            self._boxes = tuple(compress(count(), self.in_service))
        return self._boxes

    def footprint(self, box: int, part: int) -> int:
        return self.footprints[box][part]

    def can_send(self, box: int, part: int) -> bool:
        return self.free[box] >= self.needs[box][part]

    def can_store(self, box: int, part: int) -> bool:
        """Whether the box may be given a copy at all, whatever room it has."""
        table = self.table
        return part not in table.retired and self.model.can_store(box, table.title_rates[table.titles[part]])

    def is_usable(self, box: int, part: int) -> bool:
        """Whether a stored copy can serve: a copy that is pushed from another box must arrive first."""
        return part not in self.arriving[box] or not self.holdings[box][part]

    def is_read(self, box: int, part: int) -> bool:
        return any(stream.part == part for stream in self.streams[box])

    def idle_boxes(self) -> Iterator[int]:
        return chain.from_iterable(self._idlest_first)

    def idlest_holder(self, part: int) -> int | None:
        """Intersect the holders with each level of idleness, always walking the shorter of the two."""
        holders = self.holders[part]
        free, needs = self.free, self.needs
        budget = len(holders)
        ceiling = 0
        if budget > _FEW_HOLDERS:
            for level in self._idlest_first:
                if level:
                    budget -= len(level)
                    if budget < 0:
                        ceiling = free[level[0]]
                        break
                    for box in level:
                        if box in holders and free[box] >= needs[box][part]:
                            return box
            else:
                return None
        best, most = None, 0
        for box in holders:
            if free[box] > most and free[box] >= needs[box][part]:
                best, most = box, free[box]
                if most == ceiling:
                    break
        return best

    # Streams

    def attach(self, stream: Stream, box: int) -> None:
        stream.box = box
        self.streams[box][stream] = None
        self.stream_counts[stream.part] += 1
        self._add_free(box, -self.needs[box][stream.part])

    def detach(self, stream: Stream) -> None:
        box = stream.box
        stream.box = ORIGIN
        del self.streams[box][stream]
        self.stream_counts[stream.part] -= 1
        if self.in_service[box]:
            self._add_free(box, self.needs[box][stream.part])
            if box in self.jammed_boxes:
                self.loosened[box] = None

    def _add_free(self, box: int, change: int) -> None:
        before = self.free[box]
        after = self.free[box] = before + change
        self.total_free += change
        if self.uplinks[box]:
            before, after = before.bit_length(), after.bit_length()
            if before == after:
                return
        if before:
            level = self._levels[before]
            last = level.pop()
            if last != box:
                place = self._place[last] = self._place[box]
                level[place] = last
        if after:
            level = self._levels[after]
            self._place[box] = len(level)
            level.append(box)

    def begin_feed(self, feed: Feed) -> None:
        self.attach(feed, feed.box)
        self.arriving[feed.target][feed.part] = feed

    def end_feed(self, feed: Feed) -> None:
        del self.arriving[feed.target][feed.part]
        self.relays.pop((feed.target, feed.part), None)
        if feed.box != ORIGIN:
            self.detach(feed)

    # Copies

    def store(self, box: int, part: int, whole: bool) -> None:
        self.holdings[box][part] = whole
        self.room[box] -= self.footprints[box][part]

    def discard(self, box: int, part: int) -> None:
        del self.holdings[box][part]
        self.room[box] += self.footprints[box][part]
        self.withhold(box, part)

    def withhold(self, box: int, part: int) -> None:
        """Keep a stored copy from taking streams."""
        self.holders[part].pop(box, None)
        self.holder_counts[part] = len(self.holders[part])

    def offer(self, box: int, part: int) -> None:
        """Let a stored copy serve."""
        if self.in_service[box]:
            self.holders[part][box] = None
            self.holder_counts[part] = len(self.holders[part])
            if part in self.jammed_parts and box not in self.jammed_boxes:
                self.jammed_boxes.add(box)
                self.loosened[box] = None

    # Parts and boxes

    def index_new_parts(self) -> None:
        while len(self.holders) < len(self.table.sizes):
            self.holders.append({})
            self.stream_counts.append(0)
            self.holder_counts.append(0)

    def add_box(self) -> int:
        """A box that is down and has nothing."""
        for numbers in (self.upload, self.free, self.uplinks, self.storage, self.room, self._place):
            numbers.append(0)
        self.zones.append("")
        self.up.append(False)
        self.in_service.append(False)
        self.needs.append(self.table.ones)
        self.footprints.append(self.table.units)
        self.holdings.append({})
        self.streams.append({})
        self.arriving.append({})
        return len(self.upload) - 1

    def upload_of(self, capacity: Capacity) -> int:
        return capacity.uplink or (capacity.slots or 0) * self.table.stripes

    def set_upload(self, box: int, capacity: Capacity) -> None:
        """Only for a box that is out of service."""
        self.uplinks[box] = uplink = capacity.uplink or 0
        self.upload[box] = self.upload_of(capacity)
        self.needs[box] = self.table.rates if uplink else self.table.ones
        self.has_uplinks |= bool(uplink)

    def set_storage(self, box: int, capacity: Capacity) -> None:
        """The room left is negative until the caller has evicted enough."""
        titles, size = capacity.storage_titles, capacity.storage_bytes
        footprints = self.footprints[box] = self.table.sizes if titles is None else self.table.units
        self.storage[box] = (size or 0) if titles is None else titles * self.table.units_per_title
        self.room[box] = self.storage[box] - sum(footprints[part] for part in self.holdings[box])

    def enter_service(self, box: int) -> None:
        self.in_service[box] = True
        self._boxes = None
        top_level = self.uplinks[box].bit_length() or self.upload[box]
        if top_level >= len(self._levels):
            self._levels += [[] for _ in range(len(self._levels), top_level + 1)]
            self._idlest_first = self._levels[:0:-1]
        self.total_upload += self.upload[box]
        self.total_uplink += self.uplinks[box]
        self._add_free(box, self.upload[box] - self._used(box))
        if box in self.jammed_boxes:
            self.loosened[box] = None
        for part in self.holdings[box]:
            if self.is_usable(box, part):
                self.offer(box, part)

    def leave_service(self, box: int) -> None:
        if self.in_service[box]:
            self.in_service[box] = False
            self._boxes = None
            self.total_upload -= self.upload[box]
            self.total_uplink -= self.uplinks[box]
            self._add_free(box, -self.free[box])
            for part in self.holdings[box]:
                self.withhold(box, part)

    def _used(self, box: int) -> int:
        return sum(self.needs[box][stream.part] for stream in self.streams[box])

    def check(self) -> None:
        holders: list[set[int]] = [set() for _ in self.holders]
        counts = [0] * len(self.holders)
        for box, streams in enumerate(self.streams):
            held, serving, free = self.holdings[box], self.in_service[box], self.free[box]
            assert self._used(box) <= self.upload[box], f"box {box} uploads more streams than it has slots"
            assert free == (self.upload[box] - self._used(box) if serving else 0)
            level = self._levels[free.bit_length() if self.uplinks[box] else free]
            assert not free or level[self._place[box]] == box
            stored = sum(self.footprints[box][part] for part in held)
            assert 0 <= self.room[box] == self.storage[box] - stored, f"box {box} is over its storage"
            assert self.up[box] or not (held or streams or serving), f"box {box} is down but in use"
            usable = {part for part in held if self.is_usable(box, part)}
            for stream in streams:
                assert stream.box == box, f"a stream on box {box} says that it is on box {stream.box}"
                assert stream.part in usable, f"box {box} uploads part {stream.part} without a copy"
                counts[stream.part] += 1
            for part in usable if serving else ():
                holders[part].add(box)
        assert holders == [set(boxes) for boxes in self.holders]
        assert counts == self.stream_counts and list(map(len, holders)) == list(self.holder_counts)
        assert self.total_free == sum(self.free)
        assert sum(map(len, self._levels)) == sum(map(bool, self.free))
        assert self.total_upload == sum(self.upload[box] for box in self.boxes())
        feeds = {(s.target, s.part): s for streams in self.streams for s in streams if isinstance(s, Feed)}
        assert feeds == {(box, f.part): f for box, fed in enumerate(self.arriving) for f in fed.values()}
        assert self.relays.keys() <= feeds.keys() and all(part in self.holdings[box] for box, part in feeds)
        assert all(holders[part] <= self.jammed_boxes for part in self.jammed_parts)
        for box in self.jammed_boxes.difference(self.loosened):
            assert not self.free[box]
            assert all(s.part in self.jammed_parts for s in self.streams[box] if s.movable)
