"""A check for users' policies: put one through all that can happen to a fleet."""

import contextlib
from collections.abc import Callable, Mapping
from random import Random
from typing import Any

import msgpack

from boxfleet.policies import factory, load_policy, typed_options
from boxfleet_wire.errors import InputError, PolicyError
from tracker.core import ORIGIN, Core, Fill, Move, Stream
from tracker.core.blame import Invalid, describe
from tracker.policy import Admission, Placement, Policy

_STEPS = 600
_MOST_TITLES = 40


def check_policy(
    policy: type[Placement] | type[Admission], options: Mapping[str, Any] | None = None, *, seeds: int = 24
) -> None:
    """Raise PolicyError if the policy fails, decides the impossible, or is not repeatable.

    It is run on `seeds` small fleets with unequal boxes and titles, pinned streams, segments, p2p requests,
    boxes that die, drain and shrink, titles that come and go, and a restart of the tracker.
    """
    if not (isinstance(policy, type) and issubclass(policy, Placement | Admission)):
        raise InputError(f"check_policy takes a subclass of Placement or Admission, not {policy!r}")
    chosen = typed_options(policy, options or {})
    for seed in range(seeds):
        try:
            first, second = (_history(policy, chosen, seed) for _ in range(2))
        except PolicyError as error:
            error.add_note(f"In conformance fleet number {seed}.")
            raise
        if first != second:
            raise PolicyError(
                f"{policy.__name__} decided differently in two runs with the same seed; "
                "draw only from self.random, read no clock, and keep state on self"
            )


def _history(policy: type[Policy], options: Any, seed: int) -> list[object]:
    makers: dict[type[Policy], Any] = {}
    for base, partner in ((Placement, "lru"), (Admission, ("exact", "idlest")[seed % 2])):
        if issubclass(policy, base):
            makers[base] = factory(policy, options, str(seed))
        else:
            built_in = load_policy(partner, base)
            makers[base] = factory(built_in, typed_options(built_in, {}), str(seed))
    popularity = [1 / rank for rank in range(1, 9)] if getattr(policy, "needs_popularity", False) else None

    def new_core(segments: int) -> Core:
        return Core(makers[Placement], makers[Admission], segments=segments, popularity=popularity)

    ordeal = Ordeal(new_core, seed)
    for _ in range(_STEPS):
        ordeal.step()
        try:
            ordeal.core.check()
        except AssertionError as error:
            raise PolicyError(f"{policy.__name__} changed what it may only read: {error}") from error
    return ordeal.history


class Ordeal:
    """Makes every call that a driver can make on a core, at random."""

    def __init__(self, new_core: Callable[[int], Core], seed: int) -> None:
        self._new_core = new_core
        self.random = random = Random(seed)
        self.core = new_core(random.choice((1, 1, 2, 3)))
        self.now = random.choice((0.0, 1e6))
        self.history: list[object] = []
        self.streams: list[Stream] = []
        self.titles: list[tuple[int, float]] = []  # size and duration
        self.retired: list[int] = []
        self.boxes: list[tuple[int, int | None, int | None]] = []  # as last announced
        self.disks: dict[int, list[int]] = {}  # of the boxes that are down
        self.fills: list[Fill] = []
        self._p2p = random.random() < 0.3
        self._unit_s = random.choice((0.5, 1200.0))
        rare = (self.add_title, self.retire_title, self.add_box, self.restart, self.resize, self.preheat)
        some = (
            self.toggle_box,
            self.toggle_drain,
            self.toggle_fills,
            self.lose_copy,
            self.rehome,
            self.readmit,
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
                self.core.release(stream, self.now)
        self.carry_out()
        self.random.choice(self._actions)()
        self.carry_out()
        self.streams = [stream for stream in self.streams if stream.box != ORIGIN]

    def carry_out(self) -> None:
        for step in self.core.out:
            self.history.append(step[1:] if isinstance(step, Move) else step[:2])
            if isinstance(step, Fill) and step.source is not None:
                self.fills.append(step)
        self.core.out.clear()

    def request(self) -> None:
        title = self._title()
        home = self._box() if self._p2p else -1
        ends = self.now + self.titles[title][1]
        streams = self.core.request(title, self.now, ends, self.random.random() < 0.8, home)
        self.streams += streams
        self.history.append([stream.box for stream in streams])

    def readmit(self) -> None:
        part = self._title() * self.core.parts
        prefer = self.random.choice((-1, self._box()))
        if stream := self.core.readmit(
            part, self.now, self.now + self._unit_s, self.random.random() < 0.5, prefer
        ):
            self.streams.append(stream)

    def rehome(self) -> None:
        if self.streams:
            self.core.rehome(self.random.choice(self.streams), self.now)

    def tick(self) -> None:
        self.core.tick(self.now)

    def finish_fill(self) -> None:
        if self.fills:
            box, part, source = self.fills.pop(0)
            if source is not None and source.box != ORIGIN:
                self.core.filled(box, part, self.now)

    def add_title(self) -> None:
        if len(self.titles) < _MOST_TITLES:
            self.titles.append(
                (self.random.choice((1, 600, 600, 2400)), self.random.choice((1, 3)) * self._unit_s)
            )
            self.core.add_title(*self.titles[-1])

    def retire_title(self) -> None:
        if len(self.titles) - len(self.retired) > 1:
            self.retired.append(self._title())
            self.core.retire_title(self.retired[-1], self.now)

    def add_box(self) -> None:
        self.boxes.append((self.random.choice((1, 2, 2, 5)), *self._storage()))
        self.core.add_box(*self.boxes[-1], self.now)
        self.core.preload(self.now)

    def toggle_box(self) -> None:
        box = self.random.choice([*self.disks, self._box()])
        if box in self.disks:
            self.core.box_up(box, *self.boxes[box], self.now, self.disks.pop(box))
        else:
            self.disks[box] = list(self.core.holdings(box))
            self.core.box_down(box, self.now)

    def toggle_drain(self) -> None:
        for box in range(len(self.boxes)):
            self.core.undrain(box, self.now)
        if self.random.random() < 0.5:
            self.core.drain(self._box(), self.now)

    def toggle_fills(self) -> None:
        self.core.fills_allowed = self.random.random() < 0.8

    def resize(self) -> None:
        box = self._box()
        self.boxes[box] = (self.boxes[box][0], *self._storage())
        self.core.resize_box(box, *self.boxes[box][1:], self.now)

    def lose_copy(self) -> None:
        box = self._box()
        if held := list(self.core.holdings(box)):
            self.core.copy_lost(box, self.random.choice(held), self.now)

    def preheat(self) -> None:
        self.core.preheat(self._title(), self.random.randint(1, 4), self.now)

    def restart(self) -> None:
        old, self.core = self.core, self._new_core(self.core.parts)
        for title in self.titles:
            self.core.add_title(*title)
        for retired in self.retired:
            self.core.retire_title(retired, self.now)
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
            self.core.add_box(*spec, self.now, old.holdings(box))
            if box in self.disks:
                self.core.box_down(box, self.now)
        running = [stream for stream in self.streams if stream.box != ORIGIN]
        adopted = (self.core.adopt(s.part, s.box, self.now, s.ends, s.movable) for s in running)
        self.streams = [stream for stream in adopted if stream]
        self.fills.clear()

    def _title(self) -> int:
        titles = [title for title in range(len(self.titles)) if title not in self.retired]
        return titles[int(len(titles) * self.random.random() ** 2)]

    def _box(self) -> int:
        return self.random.randrange(len(self.boxes))

    def _storage(self) -> tuple[int | None, int | None]:
        if self.random.random() < 0.6:
            return self.random.choice((1, 2, 3, 50)), None
        return None, self.random.choice((0, 1500, 4000))
