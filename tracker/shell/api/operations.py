"""What each route of the API does. A method's docstring and types are its entry in the OpenAPI document."""

import time
from collections.abc import Collection, Iterable
from itertools import islice
from typing import TypeVar

from boxfleet_wire import outcomes
from boxfleet_wire.logs import Log
from tracker.desk.door import Denial
from tracker.desk.records import Box, Entry
from tracker.shell.api import rows, shapes
from tracker.shell.office import Office

T = TypeVar("T")

log = Log("tracker")


def _page(items: Iterable[T], paging: shapes.Paging) -> Iterable[T]:
    return islice(items, paging.offset, paging.offset + paging.limit)


class Operations:
    def __init__(self, office: Office) -> None:
        self._office, self._desk, self._core = office, office.fleet, office.fleet.core
        self._rows = rows.Rows(office, time.time() - office.now())

    def _path(self, asked: str) -> str:
        catalogue = self._desk.shelf.catalogue
        title = catalogue.by_path.get(asked) or (catalogue.find(asked) or (None,))[0]
        if title is None:
            raise Denial(404, f"the catalogue has no {asked!r}")
        return title.path

    def _entry(self, asked: str) -> Entry:
        return self._desk.shelf.by_path[self._path(asked)]

    def _box(self, asked: str) -> Box:
        if asked in self._office.boxes.by_id:
            return self._office.boxes.by_id[asked]
        named = [box for box in self._desk.boxes if box.name == asked]
        named = [box for box in named if box.up] or named[-1:]
        if not named:
            raise Denial(404, f"no box has the name or id {asked!r}")
        if len(named) > 1:
            raise Denial(409, f"{len(named)} boxes are named {asked!r}; give an id from /boxes")
        return named[0]

    def fleet(self) -> shapes.Fleet:
        """The fleet's settings, size and counts."""
        return self._rows.fleet()

    def boxes(self, query: shapes.BoxQuery) -> shapes.Boxes:
        """The boxes that have joined; with `title`, those that hold it."""
        core, boxes = self._core, self._desk.boxes
        if query.title is not None:
            parts = self._rows.parts_of(self._entry(query.title))
            boxes = [box for box in boxes if any(map(core.holdings(box.index).__contains__, parts))]
        if query.state is not None:
            boxes = [box for box in boxes if self._rows.state_of(box) == query.state]
        if search := query.search.casefold():
            boxes = [box for box in boxes if search in box.name.casefold()]
        if query.sort == "busiest":
            boxes = sorted(boxes, key=lambda box: -len(core.streams_on(box.index)) / box.slots)
        return shapes.Boxes(len(boxes), [self._rows.box(box) for box in _page(boxes, query)])

    def titles(self, query: shapes.TitleQuery) -> shapes.Titles:
        """The titles, with who holds them and why they were rejected; with `box`, those that it holds."""
        entries = self._desk.shelf.by_path
        paths: Collection[str] = entries if query.title is None else [self._path(query.title)]
        if query.box is not None:
            held = {part // self._core.parts for part in self._core.holdings(self._box(query.box).index)}
            paths = [path for path in paths if entries[path].index in held]
        if search := query.search.casefold():
            paths = [path for path in paths if search in path.casefold()]
        if query.sort == "demand":
            paths = sorted(paths, key=lambda path: -entries[path].demand)
        elif query.sort == "rejections":
            paths = sorted(paths, key=lambda path: -sum(entries[path].outcomes[outcomes.NO_COPY :]))
        return shapes.Titles(len(paths), [self._rows.title(path) for path in _page(paths, query)])

    def streams(self, query: shapes.StreamQuery) -> shapes.Streams:
        """The streams that hold slots, oldest first."""
        tickets = list(self._desk.tickets.values())
        if query.title is not None:
            entry = self._entry(query.title)
            tickets = [ticket for ticket in tickets if ticket.entry is entry]
        if query.box is not None:
            box = self._box(query.box)
            tickets = [ticket for ticket in tickets if ticket.stream.box == box.index]
        return shapes.Streams(len(tickets), [self._rows.stream(ticket) for ticket in _page(tickets, query)])

    def moves(self, query: shapes.Paging) -> shapes.Moves:
        """The last 100 moves and interruptions, newest first."""
        moves = self._desk.statistics.recent_moves
        return shapes.Moves(len(moves), [self._rows.move(move) for move in _page(reversed(moves), query)])

    def history(self, query: shapes.HistoryQuery) -> shapes.History:
        """About a sample a second for the last 15 minutes, newest first; with `since`, only later ones."""
        kept = reversed(self._desk.statistics.history)
        samples = [sample for sample in kept if self._rows.unix_time(sample.at) > query.since]
        return shapes.History(len(samples), [self._rows.sample(sample) for sample in _page(samples, query)])

    def preheat(self, body: shapes.Preheat) -> shapes.Title:
        """Bring a title up to that many copies, as far as room can be made without cutting a stream."""
        path, now = self._path(body.title), self._office.now()
        if not self._core.fills_allowed:
            raise Denial(503, "no fill starts while the origin is down or boxes are rejoining")
        self._desk.account = 0
        copies = self._core.preheat(self._entry(path).index, body.copies, now)
        self._desk.carry_out(now)
        log.info("preheat", title=path, asked=body.copies, copies=copies)
        return self._rows.title(path)

    def drain(self, body: shapes.BoxChoice) -> shapes.Box:
        """Give a box nothing new, and move its movable streams away. Pinned ones run to their end."""
        return self._set_drained(body.box, True)

    def undrain(self, body: shapes.BoxChoice) -> shapes.Box:
        """Put a drained box back into service."""
        return self._set_drained(body.box, False)

    def _set_drained(self, asked: str, drained: bool) -> shapes.Box:
        box = self._box(asked)
        self._office.boxes.set_drained(box, drained, self._office.now())
        log.info("drain" if drained else "undrain", box=box.name)
        return self._rows.box(box)
