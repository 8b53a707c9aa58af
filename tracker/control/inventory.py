"""What a joining box has stored, set against the catalogue."""

from boxfleet_wire.protocol import messages
from tracker.control.dispatcher import Dispatcher
from tracker.control.records import BoxRecord, Send


class Inventory:
    def __init__(self, dispatcher: Dispatcher, join: messages.Join, send: Send, *, discard: bool) -> None:
        """Has the box evict what has left the catalogue, or with `discard` everything."""
        self._dispatcher = dispatcher
        self.whole: dict[int, bool] = {}  # by part
        self._outdated: list[int] = []
        self._carried: dict[bytes, list[int]] = {}  # the parts that each former package may hold
        titles = dispatcher.titles
        for held in join.copies:
            record = None if discard else titles.held(held.chunk, held.path)
            if record is None or not held.stripe < held.stripes == len(record.parts):
                send(messages.EvictOrder(held.chunk, held.stripe))
                continue
            self.whole[record.parts[held.stripe]] = held.whole
            if (held.path, held.share) != (record.chunk.path, record.chunk.share):
                self._outdated.append(record.parts[held.stripe])
        for former, folder in join.former:
            titles.former[former] = folder
            found = titles.titles_in(folder) if dispatcher.core.stripes == 1 and not discard else []
            self._carried[former] = [
                record.parts[0] for title in found for record in titles.records_of(title)
            ]
            self.whole |= dict.fromkeys(self._carried[former], True)

    @property
    def partial(self) -> list[int]:
        return [part for part, whole in self.whole.items() if not whole]

    def bring_up_to_date(self, box: BoxRecord) -> None:
        """Once the core has taken the box in, and evicted what does not fit."""
        held = self._dispatcher.core.holdings(box.index)
        for part in self._outdated:
            if part in held:
                self._dispatcher.describe_anew(box, part)
        for former, parts in self._carried.items():
            for part in parts:
                if part in held:
                    box.filling[part] = None
                    self._dispatcher.describe_anew(box, part, former)
            box.send(messages.EvictOrder(former, 0))
