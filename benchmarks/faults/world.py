"""One seed's fleet, workload and faults; then calm, after which nothing may be left over."""

from collections import Counter
from functools import cache
from random import Random

from benchmarks.faults.box import Box
from benchmarks.faults.network import Clock, Host
from benchmarks.faults.tracker import Tracker
from benchmarks.faults.viewers import Players, Viewer
from boxfleet.scenario import Scenario
from boxfleet_wire import messages, outcomes
from boxfleet_wire.catalogue import Catalogue, File, Title

STORM_S = 15.0
CALM_S = 70.0  # at most; longer than any time-out that frees something
POLICIES = [
    *[("adaptive", "exact")] * 3,
    ("adaptive", "heuristic"),
    ("demand-driven", "exact"),
    ("demand-driven", "heuristic"),
    ("proportional", "heuristic"),
    ("uniform", "idlest"),
    ("independent", "counter"),
    ("hot-warm-cold", "exact"),
    ("lru", "exact"),
    ("lru", "hash-ring"),
]
_TITLES = 7
_PIECE_BYTES = 1000


@cache
def _title(number, version):
    """Every third is a package, which a stock player can leave between two segments."""
    pieces = 3 * (1 + (number + version) % 3)
    size = pieces * _PIECE_BYTES
    files = tuple(File(name, size // 3) for name in "abc") if number % 3 == 0 else (File("", size),)
    digests = Random(f"{number} {version}").randbytes(32 * pieces)
    return Title(f"title-{number}", files, _PIECE_BYTES, digests, 2.0 + number % 2)


@cache
def _scenario(placement, admission, segments, p2p):
    mode = "p2p" if p2p or placement == "hot-warm-cold" else "dsn"
    return Scenario(boxes=4, placement=placement, admission=admission, segments=segments, mode=mode)


class World(Host):
    """`World(seed).run()` raises at the first broken invariant, and otherwise counts what happened."""

    def __init__(self, seed, story=None):
        super().__init__(Clock(rng := Random(seed)), "world")
        self.seed, self.clock.story, self.counts = seed, story, Counter()
        self.parts = rng.choice([1, 1, 1, 2, 3])
        self.scenario = _scenario(*rng.choice(POLICIES), self.parts, rng.random() < 0.25)
        self.catalogue, self.origin_up = Catalogue(_title(number, 0) for number in range(_TITLES)), True
        self.tracker, self.players = Tracker(self), Players(self, "players")
        self.boxes = [
            Box(self, f"box-{number}", rng.randint(1, 3), self._storage())
            for number in range(rng.randint(2, 4))
        ]
        self.boxes_by_url = {box.url: box for box in self.boxes}
        self.viewers = [Viewer(self, "generator", trusted=True), Viewer(self, "gateway", trusted=False)]
        self.strangers = ["gateway", "players"]

    def _storage(self):
        titles = self.rng.randint(1, 4)
        return (titles, None) if self.rng.random() < 0.7 else (None, 9 * _PIECE_BYTES * titles)

    def run(self):
        rng, clock = self.rng, self.clock
        for host in (self.tracker, *self.boxes, *self.viewers):
            host.start()
        for _ in range(int(sum(box.capacity for box in self.boxes) * rng.uniform(2, 6))):
            self.after(rng.uniform(0, STORM_S), self._request)
        for _ in range(rng.randint(2, 14)):
            self.after(rng.uniform(0, STORM_S - 1), self._strike, rng.choice(self.FAULTS))
        clock.run(STORM_S)
        clock.stormy = False
        while left_over := self._left_over():
            assert clock.now < STORM_S + CALM_S, left_over
            clock.run(clock.now + 1)
        self.count(self.tracker.fleet.statistics)
        self.counts["steps"] = clock.steps
        return self.counts

    def count(self, statistics):
        self.counts.update(dict(zip(outcomes.NAMES, statistics.outcomes, strict=True)))
        self.counts.update(
            moves=statistics.moves, interrupted=statistics.interrupted, resumes=statistics.resumes
        )

    def _request(self):
        rng = self.rng
        title = _title(int(_TITLES * rng.random() ** 2), 0)
        path = title.file_path(0)
        if rng.random() < (0.35 if self.parts == 1 else 0.05):
            method = "HEAD" if rng.random() < 0.05 else "GET"
            self.players.watch(path, str(rng.randrange(8)), rng.choice("01"), rng.randrange(4), method)
        else:
            viewer = rng.choice(self.viewers)
            home = rng.choice(self.boxes).name if self.scenario.mode == "p2p" else ""
            viewer.after(0, viewer.watch, path, rng.uniform(0.2, 6), home)

    def _left_over(self):
        tracker = self.tracker
        if not all(
            host.alive and host.link and not host.link.cable_cut for host in (*self.boxes, *self.viewers)
        ):
            return "a box or a viewer has not come back"
        if not tracker.alive or tracker.boxes.boxes_up != len(self.boxes):
            return "the tracker has not got its boxes back"
        if tracker.fleet.tickets:
            return f"slots have leaked at the tracker: {list(tracker.fleet.tickets.values())}"
        if len(tracker.fleet.viewers) != len(self.viewers):
            return "the tracker remembers a viewer's old link"
        for viewer in tracker.fleet.viewers:
            if viewer.allowance is None and viewer.viewings:
                return f"viewings have leaked: {list(viewer.viewings)}"
        entries, parts = tracker.fleet.shelf.entries, self.parts
        for record in tracker.fleet.boxes:
            box = self.boxes_by_url[record.url]
            if box.slots.held or box.serving:
                return f"slots have leaked at {box.name}"
            if record.filling or box.fills:
                return f"a fill to {box.name} never ends"
            believed = [
                (entries[part // parts], part % parts) for part in tracker.core.holdings(record.index)
            ]
            if any(entry.retired for entry, _ in believed):
                return f"{box.name} keeps a title that has left the catalogue"
            if {(entry.id, part) for entry, part in believed} != set(box.copies):
                return f"the tracker is wrong about what {box.name} holds"
        return None

    # Faults. Each heals by itself.

    def _strike(self, fault):
        self.counts[fault.__name__] += 1
        box = self.rng.choice(self.boxes)
        if self.clock.story:
            self.clock.story(f"fault: {fault.__name__} ({box.name}, if it needs a box)")
        fault(self, box)

    def _a_while(self):
        return self.rng.choice([0.05, 1, 8]) * self.rng.random()

    def _restart(self, host):
        if host.alive:
            host.crash()
            self.after(self._a_while(), host.start)

    def _freeze(self, host):
        if host.frozen_until <= self.clock.now:
            host.frozen_until = self.clock.now + self._a_while()

    def _on(self, host, seconds, action, *arguments):
        """Act inside a host, if it is running then."""
        host.after(seconds, lambda: host.alive and action(*arguments))

    def crash_box(self, box):
        self._restart(box)

    def wipe_box(self, box):
        self._restart(box)
        box.copies.clear()

    def stop_box(self, box):
        box.leaving = True
        box.tell(messages.Leaving())
        self.after(self._a_while(), self._restart, box)

    def freeze_box(self, box):
        self._freeze(box)

    def cut_link(self, box):
        if link := self.rng.choice([box, box, *self.viewers]).link:
            link.sever(self.rng)

    def lose_copy(self, box):
        self._on(box, 0, lambda: box.copies and box.lose(self.rng.choice(list(box.copies))))

    def fill_disk(self, box):
        self._on(box, 0, box.resize, True)
        self._on(box, self._a_while(), box.resize, False)

    def crash_tracker(self, _):
        self._restart(self.tracker)

    def freeze_tracker(self, _):
        self._freeze(self.tracker)

    def crash_viewer(self, _):
        self._restart(self.rng.choice(self.viewers))

    def complain(self, _):
        viewer = self.rng.choice(self.viewers)
        viewer.after(0, viewer.complain)

    def drain_box(self, box):
        for seconds, drained in (0, True), (self._a_while(), False):
            self.tracker.after(seconds, self.tracker.drain, self.boxes.index(box), drained)

    def preheat(self, _):
        self.tracker.after(0, self.tracker.preheat, f"title-{self.rng.randrange(_TITLES)}", 2)

    def stop_origin(self, _):
        self.origin_up = False
        self.after(self._a_while(), setattr, self, "origin_up", True)

    def change_catalogue(self, _):
        """Replace a title or remove it, and later put the first version back."""
        number = int(_TITLES * self.rng.random() ** 2)
        self._publish(number, self.rng.choice([None, 1]))
        self.after(self._a_while(), self._publish, number, 0)

    def _publish(self, number, version):
        others = [title for title in self.catalogue if title.path != f"title-{number}"]
        self.catalogue = Catalogue(others + ([] if version is None else [_title(number, version)]))

    FAULTS = (
        *(crash_box, wipe_box, stop_box, freeze_box, cut_link, cut_link, lose_copy, fill_disk, crash_tracker),
        *(freeze_tracker, crash_viewer, complain, drain_box, preheat, stop_origin, change_catalogue),
    )
