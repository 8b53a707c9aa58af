"""A model of etcd and of the election, around the real rules by which a tracker ends its term."""

from boxfleet_wire import limits
from tests.faults.simulation.tracker import Tracker
from tracker.plane.term import Term


class Etcd:
    def __init__(self, clock):
        self._clock, self.down_until = clock, 0.0
        self.rebuild()

    def rebuild(self):
        self._holder, self._expires, self._last_term = None, 0.0, 0

    def ask(self, tracker, term):
        """One round of the election. Gives the tracker's term, old or new, and when its lease runs out."""
        now = self._clock.now
        until = now + limits.TERM_SHARE_OF_TTL * limits.ETCD_TTL_S
        is_ours = self._holder == (tracker, tracker.life) and now < self._expires
        if is_ours and not term.is_over():
            term.extend(until)
        else:
            if term is not None:
                term.end()
            if now < self._expires and not is_ours:
                return term, None
            self._last_term = max(self._last_term, term.outbid if term else 0) + 1
            term = Term(self._last_term, 0, until, clock=lambda: self._clock.now)
        self._holder, self._expires = (tracker, tracker.life), now + limits.ETCD_TTL_S
        return term, self._expires


class ElectedTracker(Tracker):
    """One of two. While it is `heedless`, it goes on deciding whatever its term says."""

    def start(self):
        self.term, self._is_open, self._lease_ends = None, False, 0.0
        self.cut_until = self.heedless_until = 0.0
        super().start()
        self._campaign()

    def _is_heedless(self):
        return self.clock.now < self.heedless_until

    def is_active(self):
        return self.alive and self._is_open and (self._is_heedless() or not self.term.is_over())

    def meet(self, remembered):
        if not self._is_heedless():
            self.world.counts["outbid_terms"] += remembered > self.term.number
            self.term.meet(remembered)

    def tell(self, end, message):
        if self.is_active():
            assert self._is_heedless() or self.clock.now < self._lease_ends, "a decision outlasts the lease"
            end.send(message)
        elif end.open:
            end.close()

    def _campaign(self):
        world, last = self.world, self.term
        if self.clock.now >= max(self.cut_until, self.heedless_until, world.etcd.down_until):
            self.term, lease_ends = world.etcd.ask(self, last)
            self._lease_ends = lease_ends or self._lease_ends
        if self._is_open and (self.term is not last or not self.is_active()):
            self._is_open = False
            for end in self.ends:
                end.close()
        if self.term is not last:
            self.close_plane()
            self.open_plane(self.term)
            self._is_open, world.tracker = True, self
            world.counts["terms"] += 1
            for peer in (*world.boxes, *world.viewers):
                peer.after(self.clock.delay(), peer.hear_of_term, self, self.term.number)
        elif self.is_active() and self.rng.random() < 0.05:
            self.save()
        self.after(limits.ELECTION_ROUND_S, self._campaign)
