"""One seed's fleet, workload and faults; then calm, after which nothing may be left over."""

from collections import Counter
from contextlib import nullcontext
from functools import cache
from random import Random
from unittest.mock import patch

from boxfleet import Admission, Scenario, Wait
from boxfleet_wire import limits, outcomes
from boxfleet_wire.catalogue.compact import compacted
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.titles import Rendition, Segment, Title
from boxfleet_wire.protocol import messages
from boxfleet_wire.viewing.signing import zone_pass
from tests.faults.simulation.box import Box
from tests.faults.simulation.election import ElectedTracker, Etcd
from tests.faults.simulation.network import Clock, Host
from tests.faults.simulation.tracker import Tracker
from tests.faults.simulation.viewers import SEGMENT_S, SEGMENTS, Players, Viewer

STORM_S = 15.0
CALM_S = 70.0  # at most; longer than any time-out that frees something
POLICIES = [
    *[("adaptive", "bounded"), ("adaptive", "exact")] * 3,
    *[("adaptive", "idlest")] * 2,
    ("adaptive", "heuristic"),
    ("demand-driven", "exact"),
    ("demand-driven", "heuristic"),
    ("proportional", "heuristic"),
    ("uniform", "idlest"),
    ("independent", "counter"),
    ("hot-warm-cold", "exact"),
    ("lru", "exact"),
    ("lru", "hash-ring"),
    ("adaptive", "trunk-reservation"),
    *[("adaptive", f"{__name__}:Queueing")] * 3,
    ("uniform", f"{__name__}:Queueing"),
]
_ZONES = ("north", "south")
_TITLES = 7
_PIECE_BYTES = 1000


class Queueing(Admission):
    knows_chunks = True

    def admit(self, part, now):
        found = self.fleet.shortest_repack(part)
        if found is None and self.fleet.holders(part):
            return Wait(1.5, priority=self.request.viewer_class == "premium")
        return found


def _file(path, pieces, version, role="media"):
    digests = Random(f"{path} {version}").randbytes(32 * pieces)
    return File(path, pieces * _PIECE_BYTES, _PIECE_BYTES, digests, role)


@cache
def _title(number, version):
    """Every second is a ladder, some with separate sound. A new version changes only its top rendition."""
    path = f"title-{number}"
    if number % 2:
        return Title(path, (_file(path, 3 * (1 + (number + version) % 3), version),), 2.0 + number % 3)
    files, renditions = [_file(f"{path}/master.m3u8", 1, version, "playlist")], []
    for rendition, pieces in enumerate((1, 2 + version, 1)[: 2 + (number % 4 == 0)]):
        segments = []
        for segment in range(SEGMENTS):
            segments.append(Segment(len(files), 0, pieces * _PIECE_BYTES, segment * SEGMENT_S, SEGMENT_S))
            files.append(_file(f"{path}/{rendition}/{segment}.ts", pieces, version * (rendition == 1)))
        renditions.append(Rendition(pieces * _PIECE_BYTES / SEGMENT_S, tuple(segments), audio=rendition == 2))
    return compacted(Title(path, tuple(files), SEGMENTS * SEGMENT_S, tuple(renditions)))


@cache
def _scenario(placement, admission, segments, p2p, price):
    mode = "p2p" if p2p or placement == "hot-warm-cold" else "dsn"
    zones = {"zones": [{"name": name} for name in _ZONES], "crossing_cost": price} if price else {}
    return Scenario(boxes=4, placement=placement, admission=admission, segments=segments, mode=mode, **zones)


class World(Host):
    """`World(seed).run()` raises at the first broken invariant, and otherwise counts what happened.

    An odd seed has two trackers. In every third, a joining box's copies sleep until they are asked for.
    Two seeds in five have zones, in which boxes and viewers turn up at random.
    """

    admin_token = "admin"

    def __init__(self, seed, story=None):
        super().__init__(Clock(rng := Random(seed)), "world")
        self.seed, self.clock.story, self.counts = seed, story, Counter()
        self.stripes = rng.choice([1, 1, 1, 1, 2, 3])
        price = (0.4, 1.5, None, None, None)[seed % 5]
        self.scenario = _scenario(*rng.choice(POLICIES), self.stripes, rng.random() < 0.25, price)
        self.catalogue, self.origin_up = Catalogue(_title(number, 0) for number in range(_TITLES)), True
        self.etcd, self.snapshot = Etcd(self.clock) if seed % 2 else None, None
        self.trackers = (
            [ElectedTracker(self, f"tracker-{each}") for each in "ab"]
            if self.etcd
            else [Tracker(self, "tracker")]
        )
        self.tracker = self.trackers[0]  # the last to be elected
        self.players = Players(self, "players")
        self.boxes = [
            Box(self, f"box-{number}", self._upload(), self._storage()) for number in range(rng.randint(2, 4))
        ]
        self.boxes_by_url = {box.url: box for box in self.boxes}
        self.viewers = [Viewer(self, "generator", trusted=True), Viewer(self, "gateway", trusted=False)]
        self.strangers = ["gateway", "players"]

    def any_active(self):
        """A peer may come upon a deposed tracker that says it is active."""
        return self.rng.choice([each for each in self.trackers if each.is_active()] or [self.tracker])

    def any_zone(self):
        return self.rng.choice([*_ZONES, *_ZONES, ""]) if self.scenario.zones else ""

    def any_zone_pass(self):
        return zone_pass(self.admin_token, self.any_zone())

    def _upload(self):
        """Slots, or an uplink; a small one cannot carry the highest rates."""
        slots = self.rng.choice([1, 2, 2, 3, 3, 4])
        return (
            (slots, None)
            if self.rng.random() < 0.5
            else (None, 3 * _PIECE_BYTES * slots + self.rng.randrange(999))
        )

    def _storage(self):
        titles = self.rng.randint(1, 4)
        return (titles, None) if self.rng.random() < 0.7 else (None, 9 * _PIECE_BYTES * titles)

    def run(self):
        rng, clock = self.rng, self.clock
        for host in (*self.trackers, *self.boxes, *self.viewers):
            host.start()
        for _ in range(int(len(self.boxes) * rng.uniform(4, 12))):
            self.after(rng.uniform(0, STORM_S), self._request)
        for _ in range(rng.randint(2, 14)):
            self.after(rng.uniform(0, STORM_S - 1), self._strike, rng.choice(self.FAULTS))
        for _ in range(rng.randint(1, 4) if self.etcd else 0):
            self.after(rng.uniform(0, STORM_S - 1), self._strike, rng.choice(self.ELECTION_FAULTS))
        with nullcontext() if self.seed % 3 else patch.multiple(limits, WAKING_STEP=0, AWAKE_COPIES=0):
            clock.run(STORM_S)
        clock.stormy = False
        self.counts["asleep"] += self.tracker.plane.sleeping.count if self.tracker.is_active() else 0
        while left_over := self._left_over():
            assert clock.now < STORM_S + CALM_S, left_over
            clock.run(clock.now + 1)
        self.count(self.tracker.plane.statistics)
        self.counts["steps"] = clock.steps
        return self.counts

    def count(self, statistics):
        self.counts.update(dict(zip(outcomes.NAMES, statistics.outcomes, strict=True)))
        self.counts.update(
            later_chunks=sum(statistics.outcomes) - statistics.viewings,
            moves=statistics.moves,
            interrupted=statistics.interrupted,
            resumes=statistics.resumes,
        )

    def _request(self):
        rng = self.rng
        title = _title(int(_TITLES * rng.random() ** 2), 0)
        path = rng.choice([file.path for file in title.files if file.role == "media"])
        if rng.random() >= (0.5 if self.stripes == 1 else 0.05):
            viewer = rng.choice(self.viewers)
            home = rng.choice(self.boxes).name if self.scenario.mode == "p2p" else ""
            for _ in range(6 if rng.random() < 0.25 else 1):  # now and then a crowd, which needs relays
                viewer.after(0, viewer.watch, path, rng.uniform(0.2, 6), home)
        elif title.is_package:
            self.players.open_playlist(title)
        else:
            method = "HEAD" if rng.random() < 0.05 else "GET"
            self.players.watch(path, str(rng.randrange(8)), rng.choice("01"), rng.randrange(4), method)

    def _left_over(self):
        tracker = self.tracker
        if not all(
            host.alive and host.link and not host.link.cable_cut for host in (*self.boxes, *self.viewers)
        ):
            return "a box or a viewer has not come back"
        if any(each.is_active() for each in self.trackers if each is not tracker):
            return "two trackers are active"
        if not all(box.welcomed and box.link.peer.host is tracker for box in self.boxes):
            return "a box has not come back to the active tracker"
        if not tracker.is_active() or tracker.plane.boxes.boxes_up != len(self.boxes):
            return "the tracker has not got its boxes back"
        if tracker.plane.sleeping.count:
            return "copies never wake"
        if tracker.plane.tickets.by_id:
            return f"slots have leaked at the tracker: {list(tracker.plane.tickets.by_id.values())}"
        if len(tracker.plane.viewers.connected) != len(self.viewers):
            return "the tracker remembers a viewer's old link"
        for viewer in tracker.plane.viewers.connected:
            if viewer.allowance is None and viewer.viewings:
                return f"viewings have leaked: {list(viewer.viewings)}"
        by_part = tracker.plane.titles.by_part
        for record in tracker.plane.roster.by_index:
            box = self.boxes_by_url[record.url]
            if box.streams.held or box.serving:
                return f"slots have leaked at {box.name}"
            # An operator's order to end a drain is lost if no tracker is active then.
            is_due = record.id not in tracker.plane.fitness.drained
            if record.condition.health != "ok" or tracker.plane.core.state.in_service[record.index] != is_due:
                return f"{box.name} is not given viewers again"
            if record.filling or box.fills:
                return f"a fill to {box.name} never ends"
            believed = [(by_part[part], part) for part in tracker.plane.core.holdings(record.index)]
            if any(chunk.retired for chunk, _ in believed):
                return f"{box.name} keeps a chunk that has left the catalogue"
            if {(chunk.id, chunk.parts.index(part)) for chunk, part in believed} != set(box.copies):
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

    def change_line(self, box):
        seconds = 0
        for _ in range(self.rng.randint(1, 3)):
            self._on(box, seconds, box.measure, self.rng.choice([0, self.rng.randrange(9 * _PIECE_BYTES)]))
            seconds += self._a_while()
        self._on(box, seconds, box.measure, None)

    def close_port(self, box):
        box.unreachable_until = self.clock.now + self.rng.uniform(3, 10)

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

    def close_titles(self, _):
        self.tracker.after(0, self.tracker.close_titles)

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

    def cut_off_tracker(self, _):
        self.tracker.cut_until = self.clock.now + 8 * self.rng.random()

    def ignore_deposal(self, box):
        """As if its clock had stopped while it was cut off. Only the boxes can fence it then."""
        if self.tracker.is_active():
            self.tracker.heedless_until = self.clock.now + self.rng.uniform(5, 10)
            self.after(3, self.cut_link, box)  # so that somebody dials again meanwhile
            for _ in range(4):
                self.after(self.rng.uniform(2, 5), self._request)

    def stop_etcd(self, _):
        self.etcd.down_until = self.clock.now + self._a_while()

    def rebuild_etcd(self, _):
        self.etcd.rebuild()
        self.snapshot = None
        for tracker in self.trackers if self.rng.random() < 0.5 else ():
            self._restart(tracker)

    ELECTION_FAULTS = (
        crash_tracker,
        freeze_tracker,
        cut_off_tracker,
        ignore_deposal,
        ignore_deposal,
        stop_etcd,
        rebuild_etcd,
    )
    FAULTS = (
        *(close_titles, change_line, change_line, close_port),
        *(crash_box, wipe_box, stop_box, freeze_box, cut_link, cut_link, lose_copy, fill_disk, crash_tracker),
        *(freeze_tracker, crash_viewer, complain, drain_box, preheat, stop_origin, change_catalogue),
    )
