"""Some boxes, indexed by what they hold and by how idle they are: the whole fleet, or those of one zone."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Protocol

from tracker.policy import Stream

# Up to this many holders, looking at each is quicker than going through the boxes by idleness.
_FEW_HOLDERS = 10
_NOBODY: dict[int, None] = {}


class _ByPart(Protocol):
    def __getitem__(self, part: int, /) -> dict[int, None]: ...


class Pool:
    # Python reads an object's attributes more slowly once it has 30 outside its slots, as `FleetState` would.
    __slots__ = (
        "_boxes",
        "_idlest_first",
        "_levels",
        "_members",
        "needs",
        "total_free",
        "total_uplink",
        "total_upload",
        "uplinks",
    )

    holders: _ByPart  # usable copies on its boxes in service
    # By box. The fleet has lists, which are quicker, and a zone has dicts of just its own boxes.
    free: list[int] | dict[int, int]  # of its upload; 0 unless it is in service
    _place: list[int] | dict[int, int]  # where it is in its level

    def __init__(self, needs: list[list[int]], uplinks: list[int]) -> None:
        """The lists are by box, and all pools share them. `FleetState` says what they mean."""
        self.needs, self.uplinks = needs, uplinks
        self.total_upload = 0
        self.total_uplink = 0
        self.total_free = 0

        # _levels[n] lists the boxes with n free slots, or whose free uplink has n binary digits.
        self._levels: list[list[int]] = [[]]
        self._idlest_first: list[list[int]] = []
        self._members: set[int] = set()  # its boxes in service
        self._boxes: tuple[int, ...] | None = None

    def boxes(self) -> Sequence[int]:
        if self._boxes is None:
            self._boxes = tuple(sorted(self._members))
        return self._boxes

    def idle_boxes(self) -> Iterator[int]:
        return chain.from_iterable(self._idlest_first)

    def can_send(self, box: int, part: int) -> bool:
        return self.free[box] >= self.needs[box][part]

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

    def join(self, box: int, upload: int, used: int) -> None:
        self._members.add(box)
        self.free[box], self._boxes = 0, None
        self.total_upload += upload
        self.total_uplink += self.uplinks[box]
        top_level = self.uplinks[box].bit_length() or upload
        if top_level >= len(self._levels):
            self._levels += [[] for _ in range(len(self._levels), top_level + 1)]
            self._idlest_first = self._levels[:0:-1]
        self.add_free(box, upload - used)

    def leave(self, box: int, upload: int) -> None:
        self.add_free(box, -self.free[box])
        self._members.remove(box)
        self._boxes = None
        self.total_upload -= upload
        self.total_uplink -= self.uplinks[box]

    def add_free(self, box: int, change: int) -> None:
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

    def check_index(self, uploads: dict[int, int]) -> None:
        """`uploads` has the boxes that should be in it."""
        assert self.boxes() == tuple(uploads) and self.total_upload == sum(uploads.values())
        assert self.total_free == sum(self.free[box] for box in uploads)
        idle = [box for box in uploads if self.free[box]]
        assert sum(map(len, self._levels)) == len(idle)
        for box in idle:
            level = self._levels[self.free[box].bit_length() if self.uplinks[box] else self.free[box]]
            assert level[self._place[box]] == box


class _SparseHolders(dict[int, dict[int, None]]):
    def __missing__(self, part: int) -> dict[int, None]:
        return _NOBODY


class ZonePool(Pool):
    """It lists only the parts that it holds, so many zones take no more memory than few."""

    holders: _SparseHolders

    def __init__(self, fleet: Pool, zone: str) -> None:
        super().__init__(fleet.needs, fleet.uplinks)
        self.free, self._place = {}, {}
        self._zone = zone
        self.holders = _SparseHolders()
        self.streams = 0  # that its boxes upload
        self.near_streams = 0  # those of them that stay in the zone

    def count_stream(self, stream: Stream, box: int, change: int) -> None:
        """A stream has come to one of its boxes (1), or has left (-1)."""
        if box in self._members:
            self.add_free(box, -change * self.needs[box][stream.part])
        self.streams += change
        if stream.zone == self._zone != "":
            self.near_streams += change

    def add_holder(self, box: int, part: int) -> None:
        self.holders.setdefault(part, {})[box] = None

    def remove_holder(self, box: int, part: int) -> None:
        if box in (holders := self.holders[part]):
            del holders[box]
            if not holders:
                del self.holders[part]
