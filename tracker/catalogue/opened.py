"""The titles whose details the tracker holds, and which of them give way when memory is short."""

import time
from collections import OrderedDict
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass

from boxfleet_wire import limits
from boxfleet_wire.catalogue.listing import weight_of
from boxfleet_wire.catalogue.titles import Title


@dataclass(slots=True)
class Opened:
    weight: int
    annex: str | None  # that its details came from
    taken_at: float
    asked_at: float


class OpenedTitles:
    def __init__(self) -> None:
        self.by_path: OrderedDict[str, Opened] = OrderedDict()  # the least recently asked for first
        self.weight = 0

    def add(self, title: Title, annex: str | None) -> None:
        """A new one counts as watched only once it has been asked for."""
        old, weight = self.by_path.get(title.path), weight_of(title)
        self.weight += weight - (old.weight if old else 0)
        self.by_path[title.path] = Opened(
            weight, annex, time.monotonic(), old.asked_at if old else -limits.WATCHED_S
        )
        if old is None:
            self.by_path.move_to_end(title.path, last=False)

    def remove(self, path: str) -> None:
        if opened := self.by_path.pop(path, None):
            self.weight -= opened.weight

    def note_asked(self, path: str) -> None:
        self.by_path[path].asked_at = time.monotonic()
        self.by_path.move_to_end(path)

    @property
    def is_full(self) -> bool:
        return self.weight >= limits.DETAILS_BYTES

    def give_way(self, with_streams: Callable[[], Container[str]]) -> Iterator[str]:
        """Remove those that nobody is watching until there is room for another, as far as there are any."""
        if not self.is_full:
            return
        streamed, since = with_streams(), time.monotonic() - limits.WATCHED_S
        for path, opened in list(self.by_path.items()):
            if not self.is_full or opened.asked_at > since:
                return
            if path not in streamed:
                self.remove(path)
                yield path
