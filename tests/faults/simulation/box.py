"""A model of a box around its real table of streams and lease checks. Its copies are only layouts."""

from collections import defaultdict, deque

from box_agent.streams import ActiveStreams, NoRoom, describe
from boxfleet_wire import limits
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.inventory import Held, shelves_of
from boxfleet_wire.protocol.lease import MOVABLE, OWNED, PROBE, SEGMENTED, SLOTLESS, Signer, to_token
from tests.faults.simulation.network import Dialer


def address(grant):
    return grant[0], to_token(grant[1])


class Read:
    """One HTTP request. Its reader hears `failed(location)` if it is refused, redirected or cut."""

    def __init__(self, reader, box_url, token, failed, name="", extent=0):
        self.reader, self.token, self.name, self._failed = reader, token, name, failed
        self.extent = extent
        self.box = reader.world.boxes_by_url[box_url]
        self.open, self.served, self.active, self.lease = True, False, None, None
        self.box.after(reader.clock.delay(), self.box.accept, self)
        reader.after(limits.SILENCE_S, self._check_silence)
        reader.reads_open[self] = None

    def _check_silence(self):
        if self.open and not (self.served and self.box.frozen_until <= self.reader.clock.now):
            self.end(None)

    def end(self, location):
        if self.open:
            self.close()
            self._failed(location)

    def fail(self, location=None):
        self.reader.after(self.reader.clock.delay(), self.end, location)

    def close(self):
        if self.open:
            self.open = False
            del self.reader.reads_open[self]
            self.box.after(self.reader.clock.delay(), self.box.leave, self)


class Reader(Dialer):
    """A host that reads from boxes."""

    def __init__(self, world, name):
        super().__init__(world, name)
        self.reads_open = {}

    def crash(self):
        for read in list(self.reads_open):
            read.close()
        super().crash()


class Box(Reader):
    reads, writes = messages.read_to_box, messages.read_from_box

    def __init__(self, world, name, upload, storage):
        super().__init__(world, name)
        self.url, self.upload, self.quota = f"http://{name}", upload, storage
        self.key = self.rng.randbytes(32)
        self.signer, self.copies, self.partial = Signer(self.key), {}, set()
        self.streams, self.serving, self.unreachable_until = ActiveStreams(0), {}, 0

    def start(self):
        self.alive, self.welcomed, self.rejoins, self.leaving = True, False, False, False
        self.skew = self.rng.uniform(0, 2e9)
        self.streams, self.offer = ActiveStreams(*self.upload), self.quota
        self.newest_term = 0  # kept apart from the active table's, to check that
        self.streams.stripes = self.world.stripes
        self.fills, self.questions, self.measured = {}, deque(), messages.Measured()
        self.after(self.rng.random(), self._beat)
        self.dial()

    def time(self):
        return self.clock.now + self.skew

    def crash(self):
        for read in self.serving:
            read.fail()
        self.serving = {}
        super().crash()

    def linked(self, far):
        far.host.accept_box(far)
        for key, source in list(self.fills.items()):
            if isinstance(source, Read) and key not in self.partial:
                self._remove(key)
        by_title, paths = defaultdict(list), {}
        for key, layout in self.copies.items():
            chunk, is_whole = layout.chunk, key not in self.partial
            by_title[chunk.title].append(Held.of(chunk, layout.stripe, layout.stripes, layout.size, is_whole))
            paths[chunk.title] = chunk.path
        shelves = [shelf for title, copies in by_title.items() for shelf in shelves_of(paths[title], copies)]
        self.tell(
            messages.Join(
                self.key,
                self.name,
                self.url,
                self.upload[0],
                *self.offer,
                self.time(),
                len(shelves),
                self.streams.running(),
                self.upload[1],
                term=self.streams.term,
                rejoins=self.rejoins,
                measured=self.measured,
                zone=self.world.any_zone(),
            )
        )
        for shelf in shelves:
            self.tell(shelf)

    def hang_up(self):
        super().hang_up()
        self.welcomed = False
        while self.questions:
            self._claim(self.questions.popleft(), alone=True)

    def hear(self, batch):
        message = batch[0]
        if isinstance(message, messages.Welcome) and not self.streams.enter_term(message.term):
            self.world.counts["stale_welcomes"] += 1
            self.hang_up()
            return
        assert self.link_term >= self.newest_term, f"{self.name} obeys a tracker of an older term"
        match message:
            case messages.Welcome():
                self.welcomed = self.rejoins = True
                self.newest_term = max(self.newest_term, message.term)
                if self.leaving:
                    self.tell(messages.Leaving())
            case messages.Drop():
                self._drop(message)
            case messages.FillOrder():
                self._fill(message)
            case messages.EvictOrder():
                self._remove((message.chunk, message.stripe))
            case messages.Resumed():
                self._resumed(self.questions.popleft(), message)

    def _beat(self):
        for active in self.streams.lapse(self.time()):
            if not active.lease.flags & OWNED:
                self.tell(messages.Ended(active.lease.stream, active.lease.serial))
        if self.welcomed:
            self.tell(messages.Beat(self.time(), self.streams.running()))
        self.after(limits.BEAT_S, self._beat)

    def check(self):
        slots, uplink = self.upload
        leases = [active.lease for active in self.streams.held.values()]
        booked = sum(lease.rate for lease in leases) if uplink else len(leases) / self.world.stripes
        assert booked <= (uplink or slots), f"{self.name} has overbooked its upload"
        for used, most in zip(self._used(), self.quota, strict=True):
            assert most is None or used <= most + 1e-6, f"{self.name} was told to pass its quota"

    def _used(self):
        layouts = self.copies.values()
        return sum(each.chunk.share / each.stripes for each in layouts), sum(each.size for each in layouts)

    # Copies

    def _fill(self, order):
        """A copy that is filled on demand may never become whole, and outlives its source."""
        key = order.chunk.id, order.stripe
        is_whole = key in self.copies and key not in self.partial and key not in self.fills
        self.copies[key] = Layout(order.chunk, order.stripe, self.world.stripes)
        if order.on_demand and is_whole:
            return
        self._stop_fill(key)
        (self.partial.add if order.on_demand else self.partial.discard)(key)
        self.world.counts["relays" if order.source else "on_demand"] += order.on_demand
        source = self.fills[key] = object()
        if order.source is not None:
            url, _, token = order.source.partition("/v/")
            failed = self._stop_fill if order.on_demand else self.lose
            source = self.fills[key] = Read(self, url, token, lambda _: failed(key))
        self.after(self.rng.uniform(0, 3), self._filled, key, source)

    def _filled(self, key, source):
        if self.fills.get(key) is source:
            self._stop_fill(key)
            if key not in self.partial or self.rng.random() < 0.6:
                self.partial.discard(key)
                self.tell(messages.Filled(*key))

    def _stop_fill(self, key):
        if isinstance(source := self.fills.pop(key, None), Read):
            source.close()

    def _remove(self, key):
        self._stop_fill(key)
        self.copies.pop(key, None)

    def lose(self, key):
        self._remove(key)
        self.tell(messages.Lost(*key))

    def resize(self, disk_full):
        in_use = self._used()
        shrunk = (int(in_use[0] + 1e-6), None) if self.quota[1] is None else (None, in_use[1])
        self.offer = shrunk if disk_full else self.quota
        self.tell(messages.Resized(*self.offer))

    def measure(self, rate):
        """With None, its line carries all that it has declared."""
        self.measured = messages.Measured(
            rate, "ok" if rate is None else "slow_line" if rate else "household"
        )
        self.tell(self.measured)

    # Streams

    def accept(self, read):
        if not (self.alive and read.open) or self.clock.now < self.unreachable_until:
            read.fail()
            return
        read.lease = self.signer.verify_token(read.token)
        assert read.lease is not None, f"{read.reader.name} was sent to {self.name} with another box's lease"
        self.serving[read] = None
        read.served = bool(read.lease.flags & (SLOTLESS | PROBE))
        if not read.served:
            self._claim(read)

    def _claim(self, read, alone=False):
        if not read.open or read.active is not None:
            return
        is_stale = read.lease.term < self.newest_term and read.lease.stream not in self.streams.held
        self.world.counts["stale_leases"] += is_stale
        active = self.streams.claim(read.lease, self.time(), alone)
        if active is NoRoom.FULL:
            self.after(limits.SLOT_WAIT_S / 2, self._claim, read, alone)
        elif active is NoRoom.LAPSED and not self.welcomed:
            self._claim(read, alone=True)
        elif active is NoRoom.LAPSED:
            self.questions.append(read)
            self.tell(messages.Resume(describe(read.lease), read.name, self._is_pinned(read), read.extent))
            self.after(limits.ANSWER_S, lambda: read in self.questions and self._claim(read, alone=True))
        else:
            assert alone or not is_stale, f"a lease of an older term has booked uplink at {self.name}"
            read.active, read.served = active, True
            active.connections += 1
            active.sending += 1
            self.after(limits.SLOT_WAIT_S, self._find, read)

    @staticmethod
    def _is_pinned(read):
        return read.served and not read.lease.flags & MOVABLE

    def _find(self, read):
        key = read.lease.chunk, read.lease.stripe
        if read.active is not None and key not in self.copies:
            self.tell(messages.Lost(*key))
            read.fail()

    def _resumed(self, read, answer):
        if renewed := self.signer.verify(answer.lease):
            read.lease = renewed
            self._claim(read)
        elif self._is_pinned(read):
            self.after(limits.BEAT_S, self._claim, read)
        else:
            read.fail(answer.location)

    def _drop(self, order):
        active = self.streams.drop(order.stream, order.serial, self.time())
        for read in [read for read in self.serving if active is not None and read.active is active]:
            if not active.lease.flags & MOVABLE:
                self._unseat(read)
                self._claim(read)
            elif not active.lease.flags & SEGMENTED:
                read.fail()

    def stall(self, read, seconds):
        """The player stops reading for a while, and keeps its connection."""
        if read.active is not None and read in self.serving:
            self._unseat(read)
            self.after(seconds, self._claim, read)

    def _unseat(self, read):
        active, read.active = read.active, None
        if active is not None:
            active.sending -= 1
            self.streams.leave(active, self.time())

    def leave(self, read):
        if read in self.serving:
            del self.serving[read]
            self._unseat(read)
