"""Who holds what and who uploads what, indexed so that a request costs the same in any size of fleet.

Nothing here checks a limit or calls a policy. Dicts stand in for sets because their order is repeatable.
"""

from array import array
from collections.abc import Iterator, Sequence
from itertools import chain

from tracker.core.instructions import ORIGIN
from tracker.policy import Stream

# Up to this many holders, looking at each is quicker than going through the boxes by idleness.
_FEW_HOLDERS = 10


class Fleet:
    def __init__(self, segments: int) -> None:
        self.segments = segments

        # By part.
        self.sizes: list[int] = []
        self.durations: list[float] = []
        self.holders: list[dict[int, None]] = []  # usable copies on boxes in service
        self.stream_counts = array("q")
        self.holder_counts = array("q")
        self.retired: set[int] = set()

        # By box.
        self.slots: list[int] = []
        self.free: list[int] = []  # 0 unless in service
        self.storage: list[int] = []
        self.room: list[int] = []
        self.counts_bytes: list[bool] = []
        self.up: list[bool] = []
        self.in_service: list[bool] = []
        self.holdings: list[dict[int, None]] = []
        self.streams: list[dict[Stream, None]] = []

        self.arriving: dict[tuple[int, int], Stream] = {}  # (box, part) to the stream that feeds it
        self.total_slots = 0
        self.total_free = 0

        # _levels[n] lists the boxes with n free slots, and _place says where a box is in its list.
        self._levels: list[list[int]] = [[]]
        self._idlest_first: list[list[int]] = []
        self._place: list[int] = []

        # What failed searches have shown: see search.py.
        self.jammed_boxes: set[int] = set()
        self.jammed_parts: set[int] = set()
        self.loosened: dict[int, None] = {}

        self._boxes: tuple[int, ...] | None = None
        self._parts: tuple[int, ...] | None = None

    def boxes(self) -> Sequence[int]:
        if self._boxes is None:
            self._boxes = tuple(box for box, serving in enumerate(self.in_service) if serving)
        return self._boxes

    def parts(self) -> Sequence[int]:
        if self._parts is None:
            self._parts = tuple(part for part in range(len(self.sizes)) if part not in self.retired)
        return self._parts

    def parts_of(self, title: int) -> range:
        return range(title * self.segments, (title + 1) * self.segments)

    def footprint(self, box: int, part: int) -> int:
        return self.sizes[part] if self.counts_bytes[box] else 1

    def idle_boxes(self) -> Iterator[int]:
        return chain.from_iterable(self._idlest_first)

    def idlest_holder(self, part: int) -> int | None:
        """Intersect the holders with each level of idleness, always walking the shorter of the two."""
        holders = self.holders[part]
        free = self.free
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
                        if box in holders:
                            return box
            else:
                return None
        best, most = None, 0
        for box in holders:
            if free[box] > most:
                best, most = box, free[box]
                if most == ceiling:
                    break
        return best

    def attach(self, stream: Stream, box: int) -> None:
        stream.box = box
        self.streams[box][stream] = None
        self.stream_counts[stream.part] += 1
        self.set_free(box, self.free[box] - 1)

    def detach(self, stream: Stream) -> None:
        box = stream.box
        stream.box = ORIGIN
        del self.streams[box][stream]
        self.stream_counts[stream.part] -= 1
        if self.in_service[box]:
            self.set_free(box, self.free[box] + 1)
            if box in self.jammed_boxes:
                self.loosened[box] = None

    def set_free(self, box: int, count: int) -> None:
        before = self.free[box]
        self.free[box] = count
        self.total_free += count - before
        if before:
            level = self._levels[before]
            last = level.pop()
            if last != box:
                place = self._place[last] = self._place[box]
                level[place] = last
        if count:
            level = self._levels[count]
            self._place[box] = len(level)
            level.append(box)

    def store(self, box: int, part: int) -> None:
        self.holdings[box][part] = None
        self.room[box] -= self.footprint(box, part)

    def discard(self, box: int, part: int) -> None:
        del self.holdings[box][part]
        self.room[box] += self.footprint(box, part)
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

    def add_title(self, size: int, duration: float) -> int:
        for _ in range(self.segments):
            self.sizes.append(-(-size // self.segments))
            self.durations.append(duration)
            self.holders.append({})
            self.stream_counts.append(0)
            self.holder_counts.append(0)
        self._parts = None
        return len(self.sizes) // self.segments - 1

    def retire(self, part: int) -> None:
        self.retired.add(part)
        self._parts = None

    def add_box(self) -> int:
        """A box that is down and has nothing."""
        for numbers in (self.slots, self.free, self.storage, self.room, self._place):
            numbers.append(0)
        for flags in (self.counts_bytes, self.up, self.in_service):
            flags.append(False)
        self.holdings.append({})
        self.streams.append({})
        return len(self.slots) - 1

    def set_storage(self, box: int, titles: int | None, size: int | None) -> None:
        """The room left is negative until the caller has evicted enough."""
        self.counts_bytes[box] = titles is None
        self.storage[box] = (size or 0) if titles is None else titles * self.segments
        self.room[box] = self.storage[box] - sum(self.footprint(box, part) for part in self.holdings[box])

    def enter_service(self, box: int) -> None:
        self.in_service[box] = True
        self._boxes = None
        if self.slots[box] >= len(self._levels):
            self._levels += [[] for _ in range(len(self._levels), self.slots[box] + 1)]
            self._idlest_first = self._levels[:0:-1]
        self.total_slots += self.slots[box]
        self.set_free(box, self.slots[box] - len(self.streams[box]))
        if box in self.jammed_boxes:
            self.loosened[box] = None
        for part in self.holdings[box]:
            if (box, part) not in self.arriving:
                self.offer(box, part)

    def leave_service(self, box: int) -> None:
        if self.in_service[box]:
            self.in_service[box] = False
            self._boxes = None
            self.total_slots -= self.slots[box]
            self.set_free(box, 0)
            for part in self.holdings[box]:
                self.withhold(box, part)

    def check(self) -> None:
        holders: list[set[int]] = [set() for _ in self.holders]
        counts = [0] * len(self.holders)
        for box, streams in enumerate(self.streams):
            held, serving = self.holdings[box], self.in_service[box]
            assert len(streams) <= self.slots[box], f"box {box} uploads more streams than it has slots"
            assert self.free[box] == (self.slots[box] - len(streams) if serving else 0)
            assert not self.free[box] or self._levels[self.free[box]][self._place[box]] == box
            used = sum(self.footprint(box, part) for part in held)
            assert 0 <= self.room[box] == self.storage[box] - used, f"box {box} is over its storage"
            assert self.up[box] or not (held or streams or serving), f"box {box} is down but in use"
            usable = {part for part in held if (box, part) not in self.arriving}
            for stream in streams:
                assert stream.box == box, f"a stream on box {box} says that it is on box {stream.box}"
                assert stream.part in usable, f"box {box} uploads part {stream.part} without a copy"
                counts[stream.part] += 1
            for part in usable if serving else ():
                holders[part].add(box)
        assert holders == [set(boxes) for boxes in self.holders]
        assert counts == list(self.stream_counts) and list(map(len, holders)) == list(self.holder_counts)
        assert self.total_free == sum(self.free) == sum(n * len(at) for n, at in enumerate(self._levels))
        assert self.total_slots == sum(self.slots[box] for box in self.boxes())
        for (box, part), source in self.arriving.items():
            assert part in self.holdings[box] and source in self.streams[source.box]
        assert all(holders[part] <= self.jammed_boxes for part in self.jammed_parts)
        for box in self.jammed_boxes.difference(self.loosened):
            assert not self.free[box]
            assert all(s.part in self.jammed_parts for s in self.streams[box] if s.movable)
