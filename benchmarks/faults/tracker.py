"""The real core and dispatcher on a virtual host, and what must hold after each of their steps."""

from collections import Counter
from contextlib import suppress
from functools import partial

import msgpack

from benchmarks.faults.network import Host
from benchmarks.faults.viewers import SEGMENT_S
from boxfleet.policies.loading import build_core
from boxfleet_wire.errors import Denial
from boxfleet_wire.protocol import messages
from tracker.control import BoxHandler, Dispatcher, PlayerHandler, ViewerHandler
from tracker.control.access import AccessControl
from tracker.control.boxes import Caller
from tracker.control.players import Queued, Redirect
from tracker.control.titles import Pacing

ORIGIN_URL = "http://origin"
VIEWINGS_PER_ADDRESS = 8
_TICK_S = 0.5


class CheckedFleet(Dispatcher):
    def grant(self, ticket, now, more_flags=0):
        box = ticket.stream.box
        assert box >= 0 and self.boxes[box].up, "a viewer was sent to a box that is known to be gone"
        return super().grant(ticket, now, more_flags)


class Tracker(Host):
    """A fleet's only one, which is active whenever it runs."""

    def __init__(self, world, name):
        super().__init__(world.clock, name)
        self.world, self.ends, self.joining = world, [], False

    def start(self):
        self.alive = True
        self.open_plane()
        self._tick()

    def is_active(self):
        return self.alive

    def meet(self, remembered):
        """A joining box says which term it was last in."""

    def tell(self, end, message):
        end.send(message)

    def open_plane(self):
        world, self._zero = self.world, self.clock.now
        popularity = [1 / rank for rank in range(1, len(world.catalogue) + 1)]
        popularity = [weight / sum(popularity) for weight in popularity]
        self.core = build_core(world.scenario, seed=world.seed, popularity=popularity, strict=True)
        self.fleet = fleet = CheckedFleet(
            self.core, ORIGIN_URL, int(1e12 + self.clock.now * 1e9), Pacing(chunk_s=2 * SEGMENT_S)
        )
        fleet.stock(world.catalogue, 0.0)
        self.access = AccessControl(fleet.statistics, viewings=VIEWINGS_PER_ADDRESS)
        self.viewers, self.players = ViewerHandler(fleet, self.access), PlayerHandler(fleet, self.access)
        self.boxes = BoxHandler(fleet, self.access, self.viewers, 0.0)
        if world.snapshot is not None:
            boxes, learnt = msgpack.unpackb(world.snapshot, strict_map_key=False)
            self.boxes.await_boxes(boxes, 0.0)
            fleet.titles.restore(learnt, 0.0)

    def now(self):
        return self.clock.now - self._zero

    def save(self):
        learnt = self.fleet.titles.learnt(self.now())
        boxes = [box.id for box in self.fleet.boxes if box.up]
        self.world.snapshot = self.rng.choice([None, self.world.snapshot, msgpack.packb((boxes, learnt))])

    def close_plane(self):
        self.world.count(self.fleet.statistics)
        self.ends = []

    def crash(self):
        if self.is_active():
            self.save()
        super().crash()
        for end in self.ends:
            end.sever(self.rng)
        self.close_plane()

    def _tick(self):
        self.after(_TICK_S, self._tick)
        if not self.is_active():
            return
        self.boxes.origin_up = self.world.origin_up
        if self.world.origin_up and self.fleet.titles.catalogue.by_path != self.world.catalogue.by_path:
            self.fleet.stock(self.world.catalogue, self.now())
            self.boxes.slot_rate_changed(self.now())
        self.players.segments.tick(self.now())
        self.boxes.tick(self.now())
        assert all(each.deadline > self.now() for each in self.core.waiters), "a wait outlasts its deadline"

    def accept_box(self, end):
        def send(message):
            if isinstance(message, messages.FillOrder) and not self.core.fills_allowed:
                assert self.joining, "a fill at the wrong time"
            self.tell(end, message)

        def join(batch):
            self.meet(batch[0].term)
            end.hear = lambda batch: self.boxes.receive(caller, batch, self.now())
            self.joining = True  # when a box is told anew what its copies are
            self.boxes.join(caller, batch[0], self.now())
            self.joining = False

        caller = Caller(send, end.close, end.peer.host.name)
        end.hear, end.lost = join, lambda: self.boxes.hang_up(caller, self.now())
        self.ends.append(end)

    def accept_viewer(self, end, address, trusted):
        viewer = self.viewers.connect(partial(self.tell, end), address, trusted, self.now())
        end.hear = lambda batch: self.viewers.receive(viewer, batch, self.now())
        end.lost = lambda: self.viewers.hang_up(viewer, self.now())
        self.ends.append(end)

    def watch(self, request, answer):
        def handle():
            with suppress(Denial):
                viewer_class = self.rng.choice(["premium", "free"])
                method, path, _, headers, address = request
                is_plain = method == "GET" and not headers
                redirect = self.players.within_chunk(path, address, self.now()) if is_plain else None
                redirect = redirect or self.players.watch(*request, self.now(), viewer_class=viewer_class)
                if isinstance(redirect, Queued):
                    redirect.answer = lambda decided: answer(decided.location)
                    self.after(self.rng.uniform(0, 4), partial(give_up, self.core, redirect))
                else:
                    assert isinstance(redirect, Redirect)
                    answer(redirect.location)

        def give_up(core, queued):
            if core is self.core:
                queued.leave(self.now())

        if self.alive:
            self.after(self.clock.delay(), lambda: self.is_active() and handle())

    def drain(self, index, drained):
        if self.is_active() and index < len(self.fleet.boxes):
            self.boxes.set_drained(self.fleet.boxes[index], drained, self.now())

    def preheat(self, path, copies):
        if self.is_active() and path in self.fleet.titles.by_path:
            self.fleet.preheat(path, copies, self.now())

    def check(self):
        if not self.is_active():
            return
        core, fleet = self.core, self.fleet
        core.check()
        streams = feeds = 0
        for box in fleet.boxes:
            assert box.up == core.state.up[box.index], f"the core disagrees on whether {box.name} is up"
            for stream in core.streams_on(box.index):
                streams += 1
                ticket = stream.tag
                assert ticket and fleet.tickets.get(ticket.id) is ticket, "a stream has no ticket"
            if box.uplink:
                booked = sum(fleet.titles.by_part[stream.part].rate for stream in core.streams_on(box.index))
                assert booked <= box.uplink or not core.chunked, f"the uplink of {box.name} is overbooked"
            for part, source in box.filling.items():
                assert part in core.holdings(box.index), "a fill has outlived its copy"
                feeds += source is not None
        assert streams == len(fleet.tickets), "a ticket has no stream"
        assert feeds == sum(map(len, core.state.arriving)), "a fill from a box is not followed"
        counted = Counter(ticket.allowance for ticket in fleet.tickets.values())
        counted.update(waiter.tag.allowance for waiter in core.waiters)
        for viewer in fleet.viewers:
            assert all(each in core.waiters for each in viewer.waiting.values()), "a wait is over twice"
        for address in self.world.strangers:
            allowance = self.access.allowance(address, self.now())
            assert allowance.viewings == counted[allowance] <= VIEWINGS_PER_ADDRESS, (
                "an allowance is miscounted"
            )
