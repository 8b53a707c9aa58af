"""The real core and desk on a virtual host, and what must hold after each of their steps."""

from collections import Counter
from contextlib import suppress

import msgpack

from benchmarks.faults.network import Host
from boxfleet.policies import build_core
from boxfleet_wire import messages
from tracker.desk import BoxDesk, Fleet, PlayerDesk, ViewerDesk
from tracker.desk.boxes import Caller
from tracker.desk.door import Denial, Door

ORIGIN_URL = "http://origin"
VIEWINGS_PER_ADDRESS = 8
_TICK_S = 0.5


class CheckedFleet(Fleet):
    def grant(self, ticket, now):
        box = ticket.stream.box
        assert box >= 0 and self.boxes[box].up, "a viewer was sent to a box that is known to be gone"
        return super().grant(ticket, now)


class Tracker(Host):
    def __init__(self, world):
        super().__init__(world.clock, "tracker")
        self.world, self.snapshot, self.ends = world, None, []

    def start(self):
        world = self.world
        self.alive, self._zero = True, self.clock.now
        popularity = [1 / rank for rank in range(1, len(world.catalogue) + 1)]
        popularity = [weight / sum(popularity) for weight in popularity]
        self.core = build_core(world.scenario, seed=world.seed, popularity=popularity, strict=True)
        self.fleet = fleet = CheckedFleet(self.core, ORIGIN_URL, int(1e12 + self.clock.now * 1e9))
        fleet.stock(world.catalogue, 0.0)
        self.door = Door(fleet.statistics, viewings=VIEWINGS_PER_ADDRESS)
        self.viewers, self.players = ViewerDesk(fleet, self.door), PlayerDesk(fleet, self.door)
        self.boxes = BoxDesk(fleet, self.viewers, 0.0)
        if self.snapshot is not None:
            boxes, learnt = msgpack.unpackb(self.snapshot, strict_map_key=False)
            self.boxes.await_boxes(boxes)
            known = fleet.shelf.by_id
            self.core.restore({known[title].index: value for title, value in learnt if title in known}, 0.0)
        self._tick()

    def now(self):
        return self.clock.now - self._zero

    def crash(self):
        entries, learnt = self.fleet.shelf.entries, self.core.learnt(self.now())
        learnt = [(entries[title].id, value) for title, value in learnt.items() if not entries[title].retired]
        boxes = [box.id for box in self.fleet.boxes if box.up]
        self.snapshot = self.rng.choice([None, self.snapshot, msgpack.packb((boxes, learnt))])
        self.world.count(self.fleet.statistics)
        super().crash()
        for end in self.ends:
            end.sever(self.rng)
        self.ends = []

    def _tick(self):
        self.boxes.origin_up = self.world.origin_up
        if self.world.origin_up and self.fleet.shelf.catalogue is not self.world.catalogue:
            self.fleet.stock(self.world.catalogue, self.now())
        self.boxes.tick(self.now())
        self.after(_TICK_S, self._tick)

    def accept_box(self, end):
        def send(message):
            assert self.core.fills_allowed or not isinstance(message, messages.Fill), (
                "a fill at the wrong time"
            )
            end.send(message)

        def join(batch):
            end.hear = lambda batch: self.boxes.receive(caller, batch, self.now())
            self.boxes.join(caller, batch[0], self.now())

        caller = Caller(send, end.close, end.peer.host.name)
        end.hear, end.lost = join, lambda: self.boxes.hang_up(caller, self.now())
        self.ends.append(end)

    def accept_viewer(self, end, address, trusted):
        viewer = self.viewers.connect(end.send, address, trusted, self.now())
        end.hear = lambda batch: self.viewers.receive(viewer, batch, self.now())
        end.lost = lambda: self.viewers.hang_up(viewer)
        self.ends.append(end)

    def watch(self, request, answer):
        def handle():
            with suppress(Denial):
                answer(self.players.watch(*request, self.now()))

        if self.alive:
            self.after(self.clock.delay(), lambda: self.alive and handle())

    def drain(self, index, drained):
        if self.alive and index < len(self.fleet.boxes):
            self.boxes.set_drained(self.fleet.boxes[index], drained, self.now())

    def preheat(self, path, copies):
        if self.alive and path in self.fleet.shelf.by_path:
            self.core.preheat(self.fleet.shelf.by_path[path].index, copies, self.now())
            self.fleet.carry_out(self.now())

    def check(self):
        if not self.alive:
            return
        core, fleet = self.core, self.fleet
        core.check()
        assert not core.out, "an instruction was not carried out"
        streams = feeds = 0
        for box in fleet.boxes:
            assert box.up == core.fleet.up[box.index], f"desk and core disagree on whether {box.name} is up"
            for stream in core.streams_on(box.index):
                streams += 1
                ticket = stream.tag
                assert ticket and fleet.tickets.get(ticket.id) is ticket, "a stream has no ticket"
            for part, source in box.filling.items():
                assert part in core.holdings(box.index), "a fill has outlived its copy"
                feeds += source is not None
        assert streams == len(fleet.tickets), "a ticket has no stream"
        assert feeds == len(core.fleet.arriving), "a fill from a box is not followed"
        counted = Counter(ticket.allowance for ticket in fleet.tickets.values())
        for address in self.world.strangers:
            allowance = self.door.allowance(address, self.now())
            assert allowance.viewings == counted[allowance] <= VIEWINGS_PER_ADDRESS, (
                "an allowance is miscounted"
            )
