"""What a joining box has stored, set against the catalogue."""

from collections.abc import Collection, Iterable

from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.protocol import messages
from tracker.control.dispatcher import Dispatcher
from tracker.control.records import BoxRecord
from tracker.control.titles import TitleIndex


class Inventory:
    def __init__(self, titles: TitleIndex) -> None:
        self._titles = titles
        self.whole: dict[int, bool] = {}  # by part
        self._outdated: list[int] = []
        self._uncut: dict[bytes, list[int]] = {}  # by package: the parts that it is to be cut into

    @property
    def partial(self) -> list[int]:
        return [part for part, whole in self.whole.items() if not whole]

    def add_copy(self, held: messages.Held) -> bool:
        """False if the catalogue has no use for it."""
        record = self._titles.held(held.chunk, held.path)
        if record is not None and held.stripe < held.stripes == len(record.parts):
            self.whole[record.parts[held.stripe]] = held.whole
            if (held.path, held.share) != (record.chunk.path, record.chunk.share):
                self._outdated.append(record.parts[held.stripe])
        elif held.stripes == held.share == 1 and (
            ladder := self._titles.stored_whole_as(held.chunk, held.path)
        ):
            self.add_package(held.chunk, [ladder])
        else:
            return False
        return True

    def add_package(self, package: bytes, titles: Iterable[Title]) -> None:
        """The box has these titles in one file, which it can cut into their chunks without the origin."""
        records = (record for title in titles for record in self._titles.records_of(title))
        self._uncut[package] = [record.parts[0] for record in records if len(record.parts) == 1]
        self.whole |= dict.fromkeys(self._uncut[package], True)

    def bring_up_to_date(self, box: BoxRecord, kept: Collection[int], dispatcher: Dispatcher) -> None:
        """Once the core has taken the box in, and has `kept` these of its parts."""
        for part in self._outdated:
            if part in kept:
                dispatcher.describe_anew(box, part)
        for package, parts in self._uncut.items():
            for part in parts:
                if part in kept:
                    dispatcher.describe_anew(box, part, package)
            box.send(messages.EvictOrder(package, 0))
