"""Models of our own viewers, which have a link, and of stock players, which follow redirects."""

from functools import partial
from urllib.parse import unquote

from boxfleet_wire import limits
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import MOVABLE, OWNED, SEGMENTED
from boxfleet_wire.viewing.sessions import WATCH
from tests.faults.simulation.box import Read, Reader, address

SEGMENTS, SEGMENT_S = 6, 0.7  # of every rendition


class Viewing:
    def __init__(self, reads):
        self.reads_anything = reads  # if not, it only sits on its slots
        self.grants, self.reads, self.chunk = None, {}, None


class Viewer(Reader):
    reads, writes = messages.read_to_viewer, messages.read_from_viewer

    def __init__(self, world, name, trusted):
        super().__init__(world, name)
        self.trusted, self.viewings = trusted, {}

    def start(self):
        self.alive, self.viewings, self._ref = True, {}, 0
        self._account = self.rng.getrandbits(62) + 2
        self.dial()

    def linked(self, far):
        far.host.accept_viewer(far, self.name, self.trusted)
        running = [
            (ref, stripe, grant[1])
            for ref, viewing in self.viewings.items()
            for stripe, grant in enumerate(viewing.grants or ())
            if grant is not None
        ]
        self.tell(messages.Hello(self._account, running))

    def watch(self, path, hold_s, home, resume=None):
        if self.link is None:
            return
        self._ref = ref = self._ref + 1
        self.viewings[ref] = viewing = Viewing(self.trusted or self.rng.random() > 0.002)
        flags = MOVABLE | OWNED | (SEGMENTED if path.endswith(".ts") and self.rng.random() < 0.5 else 0)
        viewer_class = self.rng.choice(["premium", "free"])
        ask = messages.Ask(
            ref, path, hold_s, True, home, None, resume, flags=flags, viewer_class=viewer_class
        )
        ask.zone_pass = self.world.any_zone_pass()
        self.tell(ask)
        self.after(limits.ANSWER_S, lambda: viewing.grants is None and self._release(ref))
        if viewing.reads_anything:
            self.after(hold_s, self._end, ref, path, home)

    def _end(self, ref, path, home):
        viewing = self._release(ref)
        if viewing and viewing.chunk and self.clock.stormy and self.rng.random() < 0.2:
            self.after(self.rng.uniform(0, 3), self.watch, path, 1.0, home, viewing.chunk)

    def _release(self, ref):
        viewing = self.viewings.pop(ref, None)
        if viewing is not None:
            for read in viewing.reads.values():
                read.close()
            self.tell(messages.Release(ref))
        return viewing

    def hear(self, batch):
        message = batch[0]
        viewing = self.viewings.get(getattr(message, "ref", None))
        if viewing is None:
            return
        if isinstance(message, messages.Answer):
            self.world.counts["served_after_waiting"] += bool(message.waited_s and message.grants)
            assert len(message.grants) in (0, self.world.stripes), (
                "a viewing was given only some of its stripes"
            )
            viewing.chunk, viewing.grants = message.chunk, list(message.grants)
            for stripe, grant in enumerate(message.grants):
                self._go(message.ref, stripe, grant)
        elif isinstance(message, messages.Moved) and viewing.grants:
            self._go(message.ref, message.stripe, message.grant)

    def _go(self, ref, stripe, grant):
        viewing = self.viewings[ref]
        if stripe in viewing.reads:
            viewing.reads.pop(stripe).close()
        viewing.grants[stripe] = grant
        if grant is not None and viewing.reads_anything:
            lease = self.world.boxes_by_url[grant[0]].signer.verify(grant[1])
            assert lease and (lease.chunk, lease.stripe) == (viewing.chunk, stripe), (
                "a lease is for something else"
            )
            viewing.reads[stripe] = Read(self, *address(grant), partial(self._rehome, ref, stripe, grant))

    def _rehome(self, ref, stripe, grant, _):
        self.tell(messages.Rehome(ref, stripe, grant[1]))
        self.after(limits.ANSWER_S, self._give_up, ref, stripe, grant)

    def _give_up(self, ref, stripe, grant):
        if ref in self.viewings and self.viewings[ref].grants[stripe] is grant:
            self._go(ref, stripe, None)

    def complain(self):
        """A box's bytes are wrong, or it cannot be reached from here."""
        if self.reads_open:
            self.rng.choice(list(self.reads_open)).end(None)


class Players(Reader):
    """Players that read in bursts, pause, and come back to the box or to the tracker. None says goodbye."""

    def watch(self, path, viewer, moves, bursts, method="GET", headers=None):
        query = {"viewer": viewer, "moves": moves}
        again = partial(self.watch, path, viewer, moves, headers={"Range": "bytes=9-"})
        self.world.any_active().watch(
            (method, path, query, headers or {}, self.name),
            lambda url: self.after(self.clock.delay(), self._open, url, bursts, again, 3),
        )

    def _read(self, url, failed):
        box_url, _, rest = url.partition("/v/")
        leased, _, name = rest.partition("/")
        token, extent, _ = leased.split(".")
        return Read(self, box_url, token, failed, unquote(name), int(extent))

    def open_playlist(self, title):
        """Plays each segment in turn, switches rendition, asks again when a box fails, and leaves early."""

        def play(session, segment, rendition):
            if self.rng.random() < 0.15:
                rendition = 1 - rendition
            for each in (rendition, *range(2, len(title.renditions))):
                self._fetch(f"{session}/{each}/{segment}.ts", tries=3)
            if segment + 1 < SEGMENTS and self.rng.random() < 0.9:
                pause_s = self.rng.choice([0.05, SEGMENT_S, SEGMENT_S, SEGMENT_S, 4])
                self.after(pause_s, play, session, segment + 1, rendition)

        self.world.any_active().watch(
            ("GET", title.front_path, {}, {}, self.name),
            lambda url: self.after(
                0, play, url.removeprefix(WATCH).rpartition("/")[0], 0, self.rng.randrange(2)
            ),
        )

    def _fetch(self, path, tries):
        def follow(url):
            if url is None and tries:
                self._fetch(path, tries - 1)
            elif url is not None and "/v/" in url:
                self.after(self.rng.uniform(0.05, SEGMENT_S), self._read(url, follow).close)

        self.world.any_active().watch(
            ("GET", path, {}, {}, self.name), lambda url: self.after(self.clock.delay(), follow, url)
        )

    def _open(self, url, bursts, again, redirects):
        if "/v/" in (url or "") and redirects:
            read = self._read(url, lambda to: self._open(to, bursts, again, redirects - 1))
            self.after(self.rng.uniform(0.1, 3), self._rest, read, url, bursts, again)

    def _rest(self, read, url, bursts, again):
        if not read.open:
            return
        pause_s, habit = self.rng.choice([0.5, 2, 7, 10]) * self.rng.random(), self.rng.random()
        if not (bursts and self.clock.stormy):
            read.close()
        elif habit < 0.3:
            read.box.after(0, read.box.stall, read, pause_s)
            self.after(pause_s + 2, self._rest, read, url, bursts - 1, again)
        else:
            read.close()
            if habit < 0.8:
                self.after(pause_s, self._open, url, bursts - 1, again, 3)
            else:
                self.after(pause_s, again, bursts - 1)
