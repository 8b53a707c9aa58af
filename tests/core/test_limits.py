"""No call, under any policy, passes a limit. A model of the boxes follows the instructions to see."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boxfleet import Admission, Copy, Placement, Repack, Scenario
from boxfleet.policies.loading import build_core
from boxfleet.policies.random_driver import RandomDriver, zones_of_case
from tests.core.fleets import core_with
from tracker.core import ORIGIN, Evict, Fill, Move

FIXED = ("uniform", "proportional", "independent", "hot-warm-cold")
PAIRS = [
    *((p, a) for p in (*FIXED, "demand-driven", "lru", "adaptive") for a in ("exact", "heuristic", "idlest")),
    *((p, "counter") for p in FIXED),
    *((p, "hash-ring") for p in ("lru", "adaptive")),
    *((p, "bounded") for p in ("lru", "adaptive")),
]


class Watched(RandomDriver):
    """Keeps what each box stores and where each stream is, from the instructions and the faults alone."""

    def __init__(self, new_core, seed):
        self.stored, self.places, self.preloading = {}, {}, False
        self.partial = set()
        super().__init__(new_core, seed)

    def step(self):
        super().step()
        self.compare()

    def carry_out(self, instructions):
        moved = {step.stream for step in instructions if isinstance(step, Move)}
        for step in instructions:
            if isinstance(step, Fill):
                assert self.core.fills_allowed or self.preloading
                is_stored = step.part in self.stored.setdefault(step.box, set())
                assert not is_stored or self.core.model.cuts_ladders or (step.box, step.part) in self.partial
                if step.on_demand:
                    self.partial.add((step.box, step.part))
                elif not is_stored:
                    self.partial.discard((step.box, step.part))
                self.stored[step.box].add(step.part)
                assert self.fits(step.box), "a fill came before its eviction"
                if step.source:
                    self.places[step.source] = step.source.box
            elif isinstance(step, Evict):
                assert all(
                    (stream.part, box) != (step.part, step.box) for stream, box in self.running_places(moved)
                ), "an eviction came before its streams' moves"
                self.stored[step.box].remove(step.part)
            else:
                assert self.places[step.stream] == step.source
                self.places[step.stream] = step.target
        super().carry_out(instructions)

    def compare(self):
        for stream in self.streams:
            assert self.places.setdefault(stream, stream.box) == stream.box or stream.box == ORIGIN
        self.places = {stream: box for stream, box in self.places.items() if stream.box != ORIGIN}
        for box, (slots, uplink, *_) in enumerate(self.boxes):
            assert self.stored.setdefault(box, set()) == set(self.core.holdings(box)) and self.fits(box)
            rates = [self.core.rate_of(stream.part) for stream, place in self.places.items() if place == box]
            assert sum(rates) <= uplink if uplink else len(rates) <= slots * self.core.stripes

    def running_places(self, moved):
        return [
            (stream, box) for stream, box in self.places.items() if stream.box != ORIGIN or stream in moved
        ]

    def fits(self, box):
        titles, size = self.boxes[box].storage_titles, self.boxes[box].storage_bytes
        stripes, parts = self.core.stripes, []  # the size and the share of each part
        for method, arguments in self.additions:
            if method == "add_title":
                parts += [(-(-arguments[0] // stripes), 1 / stripes)] * stripes
            elif method == "add_chunk":
                parts.append(arguments[-2:])
        if titles is not None:
            return sum(parts[part][1] for part in self.stored[box]) <= titles + 1e-4
        return sum(parts[part][0] for part in self.stored[box]) <= size

    def request(self):
        pinned = {stream: stream.box for stream in self.streams if not stream.movable}
        super().request()
        assert all(stream.box == box for stream, box in pinned.items()), "a decision touched a pinned stream"

    def add_box(self):
        self.preloading = True
        super().add_box()
        self.preloading = False

    def start_box(self, box):
        self.stored[box] = set(self.disks[box])
        super().start_box(box)

    def stop_box(self, box):
        super().stop_box(box)
        self.stored[box] = set()

    def lose_copy(self):
        box = self.random.randrange(len(self.boxes))
        if self.stored.get(box):
            part = self.random.choice(sorted(self.stored[box]))
            self.stored[box].remove(part)
            self.carry_out(self.core.copy_lost(box, part, self.now))

    def restart(self):
        self.places.clear()
        super().restart()


def endure(new_core, seed, steps):
    driver = Watched(new_core, seed)
    for _ in range(steps):
        driver.step()
        driver.core.check()
    while driver.fills:
        driver.finish_fill()
    for stream in driver.streams:
        driver.core.release(stream, driver.now)
    assert not any(driver.core.streams_on(box) for box in range(len(driver.boxes))), "a slot has leaked"
    return driver


@pytest.mark.parametrize(("placement", "admission"), PAIRS)
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32))
def test_built_in_policies(placement, admission, seed):
    def new_core(segments):
        scenario = Scenario(placement=placement, admission=admission, segments=segments, mode="p2p")
        if zones := zones_of_case(seed):
            named = [{"name": name} for name in zones.names]
            scenario = scenario.replace(zones=named, crossing_cost=zones.crossing_cost)
        return build_core(scenario, seed=seed, popularity=[0.5, 0.3, 0.1, 0.0, 0.1], strict=True)

    endure(new_core, seed, 300)


class Wild:
    """Decisions at random: some possible, most not."""

    knows_chunks = True

    def any_box(self):
        return self.random.choice([*self.fleet.boxes()] * 5 + [-1, 0, 99, None, "0", 1.0])

    def any_moves(self):
        streams = [stream for box in self.fleet.boxes() for stream in self.fleet.streams_on(box)]
        return [
            (self.random.choice([*streams, None]), self.any_box()) for _ in range(self.random.randrange(3))
        ]

    def any_copy(self, part):
        box = self.random.choice([0, *self.fleet.boxes()])
        held = [*self.fleet.holdings(box)] * 4 + [3, -1]
        evict = self.random.sample(held, self.random.randrange(3))
        source = self.random.choice([None, self.fleet.idlest_holder(part), self.any_box()])
        return Copy(box, part, evict, source, self.random.choice([(), self.any_moves()]))


class WildAdmission(Wild, Admission):
    def admit(self, part, now):
        sound = self.fleet.shortest_repack(part)
        return self.random.choice([sound, sound, self.any_box(), Repack(self.any_box(), self.any_moves())])

    rescue = admit


class WildPlacement(Wild, Placement):
    def initial(self, box):
        return [self.random.randrange(-1, 9) for _ in range(4)]

    def pull(self, part, box, now):
        return self.random.choice([self.any_copy(part)] * 5 + [7, "here"])

    def relay(self, part, box, now):
        return self.random.choice([None, self.any_copy(part), self.any_copy(part)._replace(source=box)])

    def after_request(self, part, box, home, now):
        for _ in range(self.random.randrange(3)):
            yield self.any_copy(part)

    def removed(self, box, part, now):
        assert self.random.random() < 0.9


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32))
def test_policies_that_decide_at_random(seed):
    cores = []

    def new_core(segments):
        cores.append(core_with(WildPlacement, WildAdmission, strict=False, segments=segments))
        return cores[-1]

    endure(new_core, seed, 300)
    assert sum(core.mistakes.count for core in cores) > 0
