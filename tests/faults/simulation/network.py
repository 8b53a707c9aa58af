"""Virtual time, hosts that crash and freeze, and links that delay, stall and break."""

import heapq
import itertools

from boxfleet_wire import limits
from boxfleet_wire.protocol import messages


class Clock:
    def __init__(self, rng):
        self.rng, self.now, self.steps = rng, 0.0, 0
        self.stormy = True  # links stall only while faults are being made
        self.story = None  # a function that is told of every message and fault
        self._events, self._order = [], itertools.count()

    def schedule(self, when, host, action, arguments):
        heapq.heappush(self._events, (when, next(self._order), host, host.life, action, arguments))

    def run(self, until):
        events = self._events
        while events and events[0][0] <= until:
            self.now, _, host, life, action, arguments = heapq.heappop(events)
            if host.life != life:
                continue
            if host.frozen_until > self.now:
                self.schedule(host.frozen_until, host, action, arguments)
            else:
                self.steps += 1
                action(*arguments)
                host.check()
        self.now = until

    def delay(self):
        """Of one packet. A lost one comes late, since every link is TCP."""
        draw = self.rng.random()
        return self.rng.uniform(0.3, 6) if self.stormy and draw < 0.01 else draw * 0.05


class Host:
    """A process. What it had planned dies with it."""

    def __init__(self, clock, name):
        self.clock, self.rng, self.name = clock, clock.rng, name
        self.life, self.frozen_until, self.alive = 0, 0.0, False

    def after(self, seconds, action, *arguments):
        self.clock.schedule(self.clock.now + seconds, self, action, arguments)

    def crash(self):
        self.life, self.frozen_until, self.alive = self.life + 1, 0.0, False

    def check(self):
        """Assert the invariants that a step of this host could break."""


class End:
    """One end of a link. `hear` gets a frame's messages, and `lost` is called once when the link ends."""

    def __init__(self, host, read):
        self.host, self._read, self._life = host, read, host.life
        self.open, self.cable_cut, self._arrives_at = True, False, 0.0
        self.peer = self.hear = self.lost = None

    def send(self, message):
        if self.open:
            self._post(self.peer._arrive, messages.encode([message]))

    def close(self):
        if self.open:
            self.open = False
            self._post(self.peer._notice)

    def sever(self, rng):
        """Lose whatever is on its way. Each end finds out at once, or when its heartbeat fails."""
        for end in (self, self.peer):
            end.cable_cut = True
            end.host.after(rng.choice([0.01, rng.uniform(0, 1.5 * limits.REQUEST_HEAD_S)]), end._notice)

    def _post(self, action, *arguments):
        clock = self.host.clock
        self._arrives_at = max(self._arrives_at, clock.now + clock.delay())
        clock.schedule(self._arrives_at, self.peer.host, action, arguments)

    def _arrive(self, frame):
        if self.open and not self.cable_cut and self._life == self.host.life:
            batch = self._read(frame)
            if self.host.clock.story:
                self.host.clock.story(f"{self.peer.host.name} > {self.host.name}: {batch[0]}")
            self.hear(batch)

    def _notice(self):
        if self.open and self._life == self.host.life:
            self.open = False
            self.lost()


class Dialer(Host):
    """A host that keeps a link to the tracker."""

    reads = writes = None

    def __init__(self, world, name):
        super().__init__(world.clock, name)
        self.world, self.link = world, None

    def dial(self):
        tracker = self.world.any_active()
        if not tracker.is_active() or tracker.frozen_until > self.clock.now:
            self._dial_later()
            return
        self.link, far = End(self, type(self).reads), End(tracker, type(self).writes)
        self.link.peer, far.peer = far, self.link
        self.link.hear, self.link.lost = self.hear, self.hang_up
        self.link_term = tracker.plane.tickets.term
        self.linked(far)

    def hear_of_term(self, tracker, term):
        """The question that it keeps open at the other tracker is answered."""
        if self.link is not None and self.link.peer.host is not tracker and self.link_term < term:
            if self.rng.random() < 0.7:  # the old one cannot be reached, and so is not told
                self.link.sever(self.rng)
            self.hang_up()

    def _dial_later(self):
        self.after(self.rng.uniform(limits.BACKOFF_FIRST_S, limits.BACKOFF_MOST_S), self.dial)

    def hang_up(self):
        self.link.close()
        self.link = None
        self._dial_later()

    def tell(self, message):
        if self.link is not None:
            self.link.send(message)

    def crash(self):
        if self.link is not None:
            self.link.sever(self.rng)
        self.link = None
        super().crash()
