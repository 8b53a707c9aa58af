"""Who holds what and who uploads what, indexed so that a request costs the same in any size of fleet.

Nothing here checks a limit or calls a policy. Dicts stand in for sets because their order is repeatable.
Each box counts in its own units: upload in slots or bytes a second, and storage in titles or bytes.
"""

from array import array

from boxfleet_wire.zones import ZoneTable
from tracker.core.instructions import ORIGIN
from tracker.core.parts import PartTable
from tracker.core.pool import Pool, ZonePool
from tracker.core.storage_model import Capacity, StorageModel
from tracker.policy import Stream


class Feed(Stream):
    """A stream that fills a copy on another box."""

    target: int = ORIGIN


class FleetState(Pool):
    def __init__(self, table: PartTable, zones: ZoneTable) -> None:
        super().__init__([], [])
        self.table, self.zone_table = table, zones
        self.model = StorageModel()

        # By part.
        self.holders: list[dict[int, None]] = []
        self.stream_counts: list[int] = []
        self.holder_counts = array("q")

        # By box.
        self.upload: list[int] = []  # its slots, or else its uplink in bytes a second
        self.free: list[int] = []
        self._place: list[int] = []
        self.uplinks: list[int]  # 0 if it counts slots
        self.needs: list[list[int]]  # the upload that a stream of each part takes here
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
        self.has_uplinks = False
        self.fills_allowed = True  # not while the origin is down

        # By zone, with one more for the boxes that are in none. A fleet without zones has none at all.
        self.pools = {zone: ZonePool(self, zone) for zone in (*zones.names, "")} if zones else {}

        # What failed searches have shown: see search.py.
        self.jammed_boxes: set[int] = set()
        self.jammed_parts: set[int] = set()
        self.loosened: dict[int, None] = {}

    def footprint(self, box: int, part: int) -> int:
        return self.footprints[box][part]

    def can_store(self, box: int, part: int) -> bool:
        """Whether the box may be given a copy at all, whatever room it has."""
        table = self.table
        return part not in table.retired and self.model.can_store(box, table.title_rates[table.titles[part]])

    def is_usable(self, box: int, part: int) -> bool:
        """Whether a stored copy can serve: a copy that is pushed from another box must arrive first."""
        return part not in self.arriving[box] or not self.holdings[box][part]

    def is_read(self, box: int, part: int) -> bool:
        return any(stream.part == part for stream in self.streams[box])

    # Streams

    def attach(self, stream: Stream, box: int) -> None:
        stream.box = box
        self.streams[box][stream] = None
        self.stream_counts[stream.part] += 1
        if self.pools:
            self.pools[self.zones[box]].count_stream(stream, box, 1)
        self.add_free(box, -self.needs[box][stream.part])

    def detach(self, stream: Stream) -> None:
        box = stream.box
        stream.box = ORIGIN
        del self.streams[box][stream]
        self.stream_counts[stream.part] -= 1
        if self.pools:
            self.pools[self.zones[box]].count_stream(stream, box, -1)
        if self.in_service[box]:
            self.add_free(box, self.needs[box][stream.part])
            if box in self.jammed_boxes:
                self.loosened[box] = None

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
        if self.pools:
            self.pools[self.zones[box]].remove_holder(box, part)

    def offer(self, box: int, part: int) -> None:
        """Let a stored copy serve."""
        if self.in_service[box]:
            self.holders[part][box] = None
            self.holder_counts[part] = len(self.holders[part])
            if self.pools:
                self.pools[self.zones[box]].add_holder(box, part)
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
        for pool in self._pools_of(box):
            pool.join(box, self.upload[box], self._used(box))
        if box in self.jammed_boxes:
            self.loosened[box] = None
        for part in self.holdings[box]:
            if self.is_usable(box, part):
                self.offer(box, part)

    def leave_service(self, box: int) -> None:
        if self.in_service[box]:
            self.in_service[box] = False
            for pool in self._pools_of(box):
                pool.leave(box, self.upload[box])
            for part in self.holdings[box]:
                self.withhold(box, part)

    def _pools_of(self, box: int) -> list[Pool]:
        return [self, self.pools[self.zones[box]]] if self.pools else [self]

    def _used(self, box: int) -> int:
        return sum(self.needs[box][stream.part] for stream in self.streams[box])

    def check(self) -> None:
        holders: list[set[int]] = [set() for _ in self.holders]
        counts = [0] * len(self.holders)
        for box, streams in enumerate(self.streams):
            held, serving, free = self.holdings[box], self.in_service[box], self.free[box]
            assert self._used(box) <= self.upload[box], f"box {box} uploads more streams than it has slots"
            assert free == (self.upload[box] - self._used(box) if serving else 0)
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
        self._check_pools()
        feeds = {(s.target, s.part): s for streams in self.streams for s in streams if isinstance(s, Feed)}
        assert feeds == {(box, f.part): f for box, fed in enumerate(self.arriving) for f in fed.values()}
        assert self.relays.keys() <= feeds.keys() and all(part in self.holdings[box] for box, part in feeds)
        assert all(holders[part] <= self.jammed_boxes for part in self.jammed_parts)
        for box in self.jammed_boxes.difference(self.loosened):
            assert not self.free[box]
            assert all(s.part in self.jammed_parts for s in self.streams[box] if s.movable)

    def _check_pools(self) -> None:
        uploads = {box: upload for box, upload in enumerate(self.upload) if self.in_service[box]}
        self.check_index(uploads)
        for zone, pool in self.pools.items():
            pool.check_index({box: upload for box, upload in uploads.items() if self.zones[box] == zone})
            assert all(pool.free[box] == self.free[box] for box in pool.boxes())
            streams = [s for box, own in enumerate(self.streams) if self.zones[box] == zone for s in own]
            assert pool.streams == len(streams)
            assert pool.near_streams == sum(stream.zone == zone != "" for stream in streams)
            near = ({box: None for box in boxes if self.zones[box] == zone} for boxes in self.holders)
            assert pool.holders == {part: boxes for part, boxes in enumerate(near) if boxes}
