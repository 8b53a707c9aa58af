"""The catalogue as the core knows it. Two paths with the same content are one title."""

from typing import Final

from boxfleet_wire.catalogue import Catalogue, Title
from boxfleet_wire.layout import Layout
from tracker.core import Core
from tracker.desk.records import Entry

_FALLBACK_RATE: Final = 1e6  # bytes a second, when nothing in the catalogue plays


class Shelf:
    def __init__(self, core: Core, slot_rate: float | None, play_s: float | None) -> None:
        """`play_s` makes every title play that long, whatever the catalogue says."""
        self._core, self._fixed_rate, self._play_s = core, slot_rate, play_s
        self.catalogue = Catalogue()
        self.slot_rate = slot_rate or _FALLBACK_RATE
        self.entries: list[Entry] = []  # by the core's index, retired ones too
        self.by_id: dict[bytes, Entry] = {}  # likewise, since their streams go on
        self.by_path: dict[str, Entry] = {}

    def stock(self, catalogue: Catalogue, now: float) -> None:
        durations = ((title, self._play_s or title.duration) for title in catalogue)
        rates = [self._stored_size(title) / duration for title, duration in durations if duration]
        self.slot_rate = self._fixed_rate or max(rates, default=_FALLBACK_RATE)
        self.catalogue = catalogue
        before = set(self.by_path.values())
        self.by_path = {title.path: self._enter(title) for title in catalogue}
        for entry in sorted(before.difference(self.by_path.values()), key=lambda entry: entry.index):
            entry.retired = True
            self._core.retire_title(entry.index, now)

    def _stored_size(self, title: Title) -> int:
        """The core takes parts to be equal, so it is told of the largest."""
        parts = self._core.parts
        return (
            title.size
            if parts == 1
            else parts * max(Layout(title, part, parts).size for part in range(parts))
        )

    def _enter(self, title: Title) -> Entry:
        entry = self.by_id.get(title.id)
        if entry is None or entry.retired:
            duration = self._play_s or title.duration or title.size / self.slot_rate
            index = self._core.add_title(self._stored_size(title), duration)
            entry = self.by_id[title.id] = Entry(title, title.id, index, title.size, duration)
            self.entries.append(entry)
        entry.title = title
        return entry

    def part_of(self, title: bytes, part: int) -> int | None:
        """The core's number for a part that a peer names."""
        entry = self.by_id.get(title)
        return None if entry is None or part >= self._core.parts else entry.index * self._core.parts + part
