"""A driver that makes every call on a core, at random."""

import contextlib
from collections.abc import Callable, Sequence
from random import Random

import msgpack

from boxfleet_wire.errors import PolicyError
from boxfleet_wire.zones import NO_ZONES, ZoneTable
from tracker.core import (
    NO_HOME,
    ORIGIN,
    Capacity,
    Core,
    Decision,
    Fill,
    Instructions,
    Move,
    Stream,
    StreamRequest,
)
from tracker.core.mistakes import Invalid, describe

VIEWER_CLASSES = ("premium", "free")
_MOST_TITLES = 40
_CHUNK_SIZES = (40, 100, 250)  # by rendition
_CHUNKS_A_RENDITION = 4
_ZONES = ("north", "east", "south", "west")
_CROSSING_COSTS = (0.5, 0.0, 2.5, 0.1, 1.0)


def zones_of_case(seed: int) -> ZoneTable:
    """Every other fleet has zones: from one to four, at prices from nothing to more than the origin's."""
    turn, has_zones = divmod(seed, 2)
    if not has_zones:
        return NO_ZONES
    names = _ZONES[: (3, 2, 4, 1)[turn % 4]]
    return ZoneTable(dict.fromkeys(names, ()), _CROSSING_COSTS[turn % len(_CROSSING_COSTS)])


class RandomDriver:
    def __init__(
        self, new_core: Callable[[int], Core], seed: int, viewer_classes: Sequence[str] = VIEWER_CLASSES
    ) -> None:
        self._new_core = new_core
        self._classes = [*viewer_classes, *viewer_classes, ""]  # live, any viewer may come without one
        self.random = random = Random(seed)
        self.core = new_core(random.choice((1, 1, 2, 3)))
        # Zones draw from a stream of their own, so that a seed has the same events with them as without.
        self._zone_random = Random(f"zones {seed}")
        names = self.core.zones.names
        self._viewer_zones = [*names, *names, ""]
        with_boxes = names[: len(names) - self._zone_random.randrange(2)]  # the last may have none
        self._box_zones = [*with_boxes * 3, ""]
        self.now = random.choice((0.0, 1e6))
        self.history: list[object] = []
        self.streams: list[Stream] = []
        self.durations: list[float] = []  # by title
        self.chunks: dict[int, dict[tuple[int, int], int]] = {}  # title, then rendition and place, to part
        # The method and arguments of each call that added a title or a chunk, to repeat after a restart.
        self.additions: list[tuple[str, tuple[float, ...]]] = []
        self.retired: list[int] = []
        self.retired_parts: list[int] = []
        self.boxes: list[Capacity] = []  # as last announced
        self.disks: dict[int, list[int]] = {}  # of the boxes that are down
        self.fills: list[Fill] = []
        self._p2p = random.random() < 0.3
        self._unit_s = random.choice((0.5, 1200.0))
        self._scale = int(self._unit_s) or 1  # of sizes, so that rates are not lost in rounding
        self._uplink_share = random.choice((0, 0.5, 1, 1)) if self.core.model.cuts_ladders else 0
        rare = (self.add_title, self.retire_title, self.add_box, self.restart, self.resize, self.preheat)
        some = (
            self.toggle_box,
            self.toggle_drain,
            self.change_line,
            self.toggle_fills,
            self.lose_copy,
            self.rehome,
            self.readmit,
            self.retire_chunk,
            self.leave,
        )
        self._actions = [*rare, *some * 2, *(self.tick, self.finish_fill) * 8, *[self.request] * 100]
        for _ in range(random.randint(1, 12)):
            self.add_title()
        for _ in range(random.randint(1, 6)):
            self.add_box()

    def step(self) -> None:
        self.now += self.random.choice((0, 0.02, 0.2)) * self._unit_s
        for stream in self.streams:
            if stream.ends <= self.now or self.random.random() < 0.01:
                self.carry_out(self.core.release(stream, self.now))
        self.wake()
        self.random.choice(self._actions)()
        self.wake()
        self.streams = [stream for stream in self.streams if stream.box != ORIGIN]

    def carry_out(self, instructions: Instructions) -> None:
        for step in instructions:
            self.history.append(step[1:] if isinstance(step, Move) else step[:2])
            if isinstance(step, Fill) and (step.source is not None or step.on_demand):
                self.fills.append(step)

    def request(self) -> None:
        title = self._title()
        request = self._request_for(title, movable=self.random.random() < 0.8)
        request.home = self._box() if self._p2p else NO_HOME
        if self._p2p and request.zone:
            request.zone = self.boxes[request.home].zone
        request.continues = title in self.chunks and self.random.random() < 0.6
        self.follow(self.core.request(request, self.now))

    def _request_for(self, title: int, movable: bool) -> StreamRequest:
        ends = self.now + self.durations[title] / (_CHUNKS_A_RENDITION if title in self.chunks else 1)
        part, zone = self._part(title), self._zone_random.choice(self._viewer_zones)
        return StreamRequest(part, ends, movable, viewer_class=self.random.choice(self._classes), zone=zone)

    def follow(self, decision: Decision) -> None:
        self.streams += decision.streams
        self.history.append([decision.outcome, *(stream.box for stream in decision.streams)])
        self.carry_out(decision.instructions)

    def wake(self) -> None:
        for _, decision in self.core.wake(self.now):
            self.follow(decision)

    def leave(self) -> None:
        if self.core.waiters:
            self.follow(self.core.leave(self.random.choice(list(self.core.waiters)), self.now))

    def readmit(self) -> None:
        request = self._request_for(self._title(), movable=self.random.random() < 0.5)
        self.follow(self.core.readmit(request, self.now, prefer=self.random.choice((None, self._box()))))

    def rehome(self) -> None:
        if self.streams:
            self.carry_out(self.core.rehome(self.random.choice(self.streams), self.now))

    def tick(self) -> None:
        self.carry_out(self.core.tick(self.now))

    def finish_fill(self) -> None:
        if self.fills:
            fill = self.fills.pop(0)
            if fill.source is None or fill.source.box != ORIGIN:
                self.carry_out(self.core.filled(fill.box, fill.part, self.now))

    def add_title(self) -> None:
        if len(self.durations) < _MOST_TITLES:
            duration = self.random.choice((1, 3)) * self._unit_s
            self.durations.append(duration)
            if self.core.model.cuts_ladders and self.random.random() < 0.6:
                self.chunks[self._add("add_ladder", duration)] = {}
            else:
                self._add("add_title", self.random.choice((1, 600, 600, 2400)) * self._scale, duration)

    def retire_title(self) -> None:
        if len(self.durations) - len(self.retired) > 1:
            self.retired.append(self._title())
            for part in self.core.parts_of(self.retired[-1]):
                self._retire(part)

    def retire_chunk(self) -> None:
        if chunks := self.chunks.get(self._title()):
            self._retire(chunks.pop(self.random.choice(list(chunks))))

    def _retire(self, part: int) -> None:
        self.retired_parts.append(part)
        self.carry_out(self.core.retire_part(part, self.now))

    def add_box(self) -> None:
        zone = self._zone_random.choice(self._box_zones)
        if self.random.random() < self._uplink_share:
            uplink = int(self.random.choice((300, 1200, 3000)) * self._scale / self._unit_s)
            self.boxes.append(Capacity(None, uplink, *self._storage(), zone=zone))
        else:
            self.boxes.append(Capacity(self.random.choice((1, 2, 2, 5)), None, *self._storage(), zone=zone))
        self.core.add_box(self.boxes[-1], self.now)
        self.carry_out(self.core.preload(self.now))

    def toggle_box(self) -> None:
        box = self.random.choice([*self.disks, self._box()])
        (self.start_box if box in self.disks else self.stop_box)(box)

    def start_box(self, box: int) -> None:
        if self._zone_random.random() < 0.4:
            self.boxes[box] = self.boxes[box]._replace(zone=self._zone_random.choice(self._box_zones))
        self.carry_out(self.core.box_up(box, self.boxes[box], self.now, self.disks.pop(box)))

    def stop_box(self, box: int) -> None:
        self.disks[box] = list(self.core.holdings(box))
        self.carry_out(self.core.box_down(box, self.now))

    def change_line(self) -> None:
        box, share = self._box(), self.random.choice((0, 0.3, 0.7, 1, 1, 1))
        declared = self.boxes[box]
        present = declared.on_line(share * declared.rate(slot_rate=1), slot_rate=1)
        self.carry_out(self.core.resize_upload(box, present, self.now))

    def toggle_drain(self) -> None:
        for box in range(len(self.boxes)):
            self.core.undrain(box, self.now)
        if self.random.random() < 0.5:
            self.carry_out(self.core.drain(self._box(), self.now))

    def toggle_fills(self) -> None:
        self.core.fills_allowed = self.random.random() < 0.8

    def resize(self) -> None:
        box = self._box()
        self.boxes[box] = Capacity(*self.boxes[box][:2], *self._storage(), zone=self.boxes[box].zone)
        self.carry_out(self.core.resize_storage(box, self.boxes[box], self.now))

    def lose_copy(self) -> None:
        box = self._box()
        if held := list(self.core.holdings(box)):
            self.carry_out(self.core.copy_lost(box, self.random.choice(held), self.now))

    def preheat(self) -> None:
        parts = self.core.parts_of(self._title())
        self.carry_out(self.core.preheat(parts, self.random.randint(1, 4), self.now))

    def restart(self) -> None:
        old, self.core = self.core, self._new_core(self.core.stripes)
        for method, arguments in self.additions:
            getattr(self.core, method)(*arguments)
        for part in self.retired_parts:
            self.core.retire_part(part, self.now)
        learnt = None
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            saved = old.learnt(self.now)
            if all(type(title) is int for title in saved):
                learnt = msgpack.unpackb(msgpack.packb(saved), strict_map_key=False)
        if learnt is None:
            problem = Invalid("must return plain numbers, strings, lists and dicts, by title number")
            raise PolicyError(describe(type(old.placement), "learnt", problem))
        self.core.restore(learnt, self.now)
        for box, spec in enumerate(self.boxes):
            partial = [part for part in old.holdings(box) if not old.is_whole(box, part)]
            self.carry_out(self.core.add_box(spec, self.now, old.holdings(box), partial)[1])
            if box in self.disks:
                self.core.box_down(box, self.now)
        running = [stream for stream in self.streams if stream.box != ORIGIN]
        adopted = (self.core.adopt(StreamRequest.of(stream), stream.box) for stream in running)
        self.streams = [stream for stream in adopted if stream]
        self.fills.clear()

    def _title(self) -> int:
        titles = [title for title in range(len(self.durations)) if title not in self.retired]
        return titles[int(len(titles) * self.random.random() ** 2)]

    def _part(self, title: int) -> int:
        """One of its parts. As in a live fleet, a chunk is added when it is first asked for."""
        if title not in self.chunks:
            return self.core.parts_of(title)[0]
        chunks, duration = self.chunks[title], self.durations[title] / _CHUNKS_A_RENDITION
        rendition = self.random.randrange(len(_CHUNK_SIZES))
        place = int(_CHUNKS_A_RENDITION * self.random.random() ** 2)
        if (rendition, place) not in chunks:
            size = _CHUNK_SIZES[rendition] * self._scale
            share = _CHUNK_SIZES[rendition] / sum(_CHUNK_SIZES) / _CHUNKS_A_RENDITION
            chunks[rendition, place] = self._add(
                "add_chunk", title, rendition, place * duration, duration, size, share
            )
        return chunks[rendition, place]

    def _add(self, method: str, *arguments: float) -> int:
        self.additions.append((method, arguments))
        return int(getattr(self.core, method)(*arguments))

    def _box(self) -> int:
        return self.random.randrange(len(self.boxes))

    def _storage(self) -> tuple[int | None, int | None]:
        if self.random.random() < 0.6:
            return self.random.choice((1, 2, 3, 50)), None
        return None, self.random.choice((0, 1500, 4000)) * self._scale
