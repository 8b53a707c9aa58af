"""Copies that boxes have joined with, and that the core has not been told of.

A fleet may hold millions, most of them of titles that nobody is watching. They are kept as the packed rows
in which they came, so a box can join without any title's details. inventory.py wakes them.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from boxfleet_wire.protocol.inventory import ROW, Held, copies_on
from tracker.control.records import BoxRecord
from tracker.core import Core


@dataclass(slots=True, eq=False)
class SleepingShelf:
    """Copies of one title on one box."""

    box: BoxRecord
    title: str
    path: str  # the first file of one of them
    rows: bytes

    def __len__(self) -> int:
        return len(self.rows) // ROW.size

    def offsets_of(self, start: bytes) -> list[int]:
        """Of the rows that begin like this: with a chunk's id, and perhaps with a stripe after it."""
        offsets, at = [], self.rows.find(start)
        while at >= 0:
            if not at % ROW.size:
                offsets.append(at)
            at = self.rows.find(start, at + 1)
        return offsets


class SleepingCopies:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.by_title: dict[str, dict[SleepingShelf, None]] = {}
        self.by_box: dict[int, dict[SleepingShelf, None]] = {}  # those to give way first come first
        self.count, self.count_on = 0, Counter[int]()  # of copies, in all and by box
        self._taken: dict[int, int] = defaultdict(int)  # of each box's storage, in the core's units

    def of_title(self, title: str) -> Collection[SleepingShelf]:
        return self.by_title.get(title, {}).keys()

    def on_box(self, box: BoxRecord) -> Collection[SleepingShelf]:
        return self.by_box.get(box.index, {}).keys()

    def add(self, shelf: SleepingShelf) -> None:
        self.by_title.setdefault(shelf.title, {})[shelf] = None
        self.by_box.setdefault(shelf.box.index, {})[shelf] = None
        self._count(shelf.box, shelf.rows, 1)

    def remove(self, shelf: SleepingShelf) -> None:
        self._count(shelf.box, shelf.rows, -1)
        self._unlist(shelf)

    def forget_box(self, box: BoxRecord) -> None:
        for shelf in list(self.on_box(box)):
            self._unlist(shelf)
        self.count -= self.count_on.pop(box.index, 0)
        self._taken.pop(box.index, None)

    def take(self, shelf: SleepingShelf, offsets: list[int]) -> list[Held]:
        """Remove the rows at these offsets, which rise, and give their copies."""
        taken = b""
        for at in reversed(offsets):
            taken += shelf.rows[at : at + ROW.size]
            shelf.rows = shelf.rows[:at] + shelf.rows[at + ROW.size :]
        self._count(shelf.box, taken, -1)
        if not shelf.rows:
            self._unlist(shelf)
        return list(copies_on(taken))

    def forget_copy(self, shelves: Iterable[SleepingShelf], chunk: bytes, stripe: int) -> None:
        for shelf in list(shelves):
            if offsets := shelf.offsets_of(chunk + bytes([stripe])):
                self.take(shelf, offsets)

    def spare(self, shelf: SleepingShelf) -> None:
        """Its title is being watched, so it is the last to give way."""
        shelves = self.by_box[shelf.box.index]
        shelves[shelf] = shelves.pop(shelf)

    def crowded_out(self, box: BoxRecord, room: int) -> Iterator[Held]:
        """Remove copies of a box until the rest fit in this much room."""
        while box.index in self.by_box and self._taken[box.index] > room:
            shelf = next(iter(self.by_box[box.index]))
            yield from self.take(shelf, [len(shelf.rows) - ROW.size])

    def _count(self, box: BoxRecord, rows: bytes, sign: int) -> None:
        copies, units_of = ROW.iter_unpack(rows), self._core.units_of  # tuples are several times as quick
        if box.capacity.storage_titles is None:
            room = sum(size for _, _, _, size, _, _, _ in copies)
        else:
            room = sum(units_of(share / (stripes or 1)) for _, _, stripes, _, share, _, _ in copies)
        self._taken[box.index] += sign * room
        self.count += sign * (len(rows) // ROW.size)
        self.count_on[box.index] += sign * (len(rows) // ROW.size)

    def _unlist(self, shelf: SleepingShelf) -> None:
        del self.by_title[shelf.title][shelf], self.by_box[shelf.box.index][shelf]
        if not self.by_title[shelf.title]:
            del self.by_title[shelf.title]
        if not self.by_box[shelf.box.index]:
            del self.by_box[shelf.box.index]
