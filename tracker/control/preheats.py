"""The operator's preheats. A later tracker repeats the recent ones, so that its placement knows of them."""

from collections.abc import Iterable

from boxfleet_wire import limits
from tracker.control.dispatcher import Dispatcher
from tracker.control.inventory import Inventory
from tracker.control.titles import TitleIndex
from tracker.core import Core

PreheatRecord = tuple[str, int, float]  # a title's path, its copies, and a time


class Preheats:
    def __init__(self, core: Core, titles: TitleIndex, dispatcher: Dispatcher, inventory: Inventory) -> None:
        self._core, self._titles, self._dispatcher, self._inventory = core, titles, dispatcher, inventory
        self.count = 0
        self._made: dict[str, tuple[int, float]] = {}
        self._inherited: list[PreheatRecord] = []

    def start(self, path: str, copies: int, now: float, until: float | None = None) -> None:
        titles = self._titles
        self.count += 1
        self._made[path] = copies, until or now + limits.PREHEAT_PLAYS * titles.by_path[path].duration
        self._inventory.wake_title(path, now)
        titles.records_of(titles.catalogue.by_path[path])  # which enters them all in the core
        self._dispatcher.carry_out(self._core.preheat(titles.parts_of(path), copies, now), now)

    def hand_on(self, now: float) -> list[PreheatRecord]:
        """With the seconds that each has left. Copies that have been evicted since are not made again."""
        self._made = {path: made for path, made in self._made.items() if made[1] > now}
        made = [
            (path, min(copies, self._core.copies_of(self._titles.parts_of(path))), until)
            for path, (copies, until) in self._made.items()
        ]
        return [(path, copies, until - now) for path, copies, until in self._inherited + made if copies]

    def inherit(self, preheats: Iterable[PreheatRecord], now: float) -> None:
        self._inherited = [(path, copies, now + left_s) for path, copies, left_s in preheats]

    def titles_to_open(self) -> list[str]:
        return [path for path, _, _ in self._inherited if path not in self._titles.catalogue.by_path]

    def start_inherited(self, now: float) -> None:
        """One whose title is listed and not at hand waits for its details."""
        inherited, self._inherited = self._inherited, []
        for path, copies, until in inherited:
            if path in self._titles.catalogue.by_path:
                self.start(path, copies, now, until)
            elif path in self._inventory.listing.by_path and until > now:
                self._inherited.append((path, copies, until))
