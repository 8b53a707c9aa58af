"""When the core is told of the copies that boxes have joined with.

Each begins asleep. It is woken when somebody asks for its chunk, and before that if its title's details are
at hand and the core does not have too many copies already. So a small fleet's wake as their boxes join.
"""

import functools
from collections.abc import Iterable, Iterator
from itertools import islice

from boxfleet_wire import limits
from boxfleet_wire.catalogue.listing import Listing
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.inventory import ROW, copies_on
from tracker.control.dispatcher import Dispatcher
from tracker.control.findings import Findings
from tracker.control.records import BoxRecord, ChunkRecord
from tracker.control.sleeping import SleepingCopies, SleepingShelf
from tracker.control.titles import TitleIndex
from tracker.core import Core


class Inventory:
    def __init__(
        self, core: Core, titles: TitleIndex, dispatcher: Dispatcher, sleeping: SleepingCopies
    ) -> None:
        self._core, self._titles, self._dispatcher, self.sleeping = core, titles, dispatcher, sleeping
        self.listing = Listing()  # of all the origin's titles, if more than those at hand
        self._is_paused = False  # then only the copies that are asked for wake

    def take_box(self, box: BoxRecord, shelves: Iterable[messages.Shelf], now: float) -> None:
        self._shelve((SleepingShelf(box, "", each.path, each.rows) for each in shelves), now)
        self._wake_some(dict.fromkeys(shelf.title for shelf in self.sleeping.on_box(box)), now)
        self._dispatcher.make_room(box)

    def take_package(self, box: BoxRecord, package: bytes, titles: Iterable[Title], now: float) -> None:
        """The box has these titles in one file."""
        findings = Findings(box, self._titles)
        findings.add_package(package, (each for title in titles for each in self._titles.records_of(title)))
        findings.hand_over(self._core, self._dispatcher, now)

    def _shelve(self, shelves: Iterable[SleepingShelf], now: float) -> None:
        """Put each under its title. One that has none is woken, and so its unknown chunks are evicted."""
        strays = []
        for shelf in shelves:
            if title := self._title_of(shelf.path):
                shelf.title = title
                self.sleeping.add(shelf)
            else:
                strays.append(shelf)
        self._hand_over(strays, now)

    def _title_of(self, path: str) -> str | None:
        """The one that has this file, or else that may turn out to have it."""
        catalogue, candidates = self._titles.catalogue, self.listing.candidates(path)
        listed = list(dict.fromkeys(each.path for each in islice(candidates, limits.TITLES_TRIED)))
        if len(listed) != 1 and (found := catalogue.find(path)):
            return found.title.path
        return min(listed, key=catalogue.by_path.__contains__, default=None)

    def reshelve(self, title: str, now: float) -> None:
        """The title has left the catalogue, or has become part of another."""
        self._shelve(self._take_shelves(self.sleeping.of_title(title)), now)

    def tick(self, now: float, rejoining: bool) -> None:
        """While a fleet with many copies is `rejoining`, the time goes to its boxes."""
        if self.sleeping.by_title:
            is_busy = rejoining and self.sleeping.count > limits.WAKING_STEP
            self._is_paused = is_busy or self._core.count_copies() >= limits.AWAKE_COPIES
            titles = self._at_hand(self.sleeping.by_title)
            for title in list(islice(titles, 0 if self._is_paused else 1)):  # however large it is
                self.wake_title(title.path, now)
            self._wake_some(self.sleeping.by_title, now)

    def titles_to_open(self) -> Iterator[str]:
        """Those whose copies would be woken if their details were at hand."""
        titles = () if self._is_paused else self.sleeping.by_title
        return (path for path in titles if path not in self._titles.catalogue.by_path)

    def _at_hand(self, paths: Iterable[str]) -> Iterator[Title]:
        return filter(None, map(self._titles.catalogue.by_path.get, paths))

    def _wake_some(self, paths: Iterable[str], now: float) -> None:
        """The first few of these titles, as far as that is quickly done."""
        left, due = 0 if self._is_paused else limits.WAKING_STEP, []
        for title in self._at_hand(paths):
            left -= len(title.files) + sum(map(len, self.sleeping.of_title(title.path)))
            if left < 0:
                break
            due.append(title.path)
        self._wake([shelf for path in due for shelf in self.sleeping.of_title(path)], now)

    def wake_title(self, path: str, now: float) -> None:
        """Its details must be at hand."""
        self._wake(self.sleeping.of_title(path), now)

    def wake_chunk(self, record: ChunkRecord, now: float) -> None:
        """Every copy of it, since somebody is asking for it."""
        sleeping = self.sleeping
        for shelf in [shelf for title in record.titles for shelf in sleeping.of_title(title)]:
            sleeping.spare(shelf)
            if offsets := shelf.offsets_of(record.id):
                findings = Findings(shelf.box, self._titles)
                for held in sleeping.take(shelf, offsets):
                    findings.add_copy(held, record)
                findings.hand_over(self._core, self._dispatcher, now)
            elif _may_be_cut_into(shelf, record) and shelf.title in self._titles.catalogue.by_path:
                self._wake([shelf], now)

    def shelf_with(self, box: BoxRecord, chunk: bytes) -> SleepingShelf | None:
        return next((shelf for shelf in self.sleeping.on_box(box) if shelf.offsets_of(chunk)), None)

    def wake_copy(self, box: BoxRecord, chunk: bytes, now: float) -> None:
        """The box has a viewer for it from before it joined. That takes its title's details."""
        if (shelf := self.shelf_with(box, chunk)) and shelf.title in self._titles.catalogue.by_path:
            self._wake([shelf], now)

    def _take_shelves(self, shelves: Iterable[SleepingShelf]) -> list[SleepingShelf]:
        for shelf in (taken := list(shelves)):
            self.sleeping.remove(shelf)
        return taken

    def _wake(self, shelves: Iterable[SleepingShelf], now: float) -> None:
        """A shelf that was put under the wrong one of several possible titles goes on to the next."""
        taken = self._take_shelves(shelves)
        misplaced = {shelf for shelf in taken if self._title_of(shelf.path) not in (shelf.title, None)}
        self._hand_over((shelf for shelf in taken if shelf not in misplaced), now)
        self._shelve((shelf for shelf in taken if shelf in misplaced), now)

    def _hand_over(self, shelves: Iterable[SleepingShelf], now: float) -> None:
        titles, by_box = self._titles, dict[BoxRecord, Findings]()
        chunks_of = functools.cache(titles.chunks_by_id)
        for shelf in shelves:
            findings = by_box.setdefault(shelf.box, Findings(shelf.box, titles))
            title = titles.catalogue.by_path.get(shelf.title)
            for held in copies_on(shelf.rows):
                findings.add_shelved(held, title, shelf.path, chunks_of)
        for findings in by_box.values():
            findings.hand_over(self._core, self._dispatcher, now)


def _may_be_cut_into(shelf: SleepingShelf, record: ChunkRecord) -> bool:
    """A copy alone on its shelf may be a whole ladder, or have this chunk's files under another id."""
    if len(shelf.rows) != ROW.size:
        return False
    return shelf.path == record.path or next(copies_on(shelf.rows)).share == 1
