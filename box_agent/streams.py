"""The streams that a box is serving, and how much of its upload they take. The time is passed in."""

import enum
from collections.abc import Callable

from boxfleet_wire import limits
from boxfleet_wire.protocol.lease import OWNED, SEGMENTED, Lease
from boxfleet_wire.protocol.messages import Running


class NoRoom(enum.Enum):
    FULL = enum.auto()
    LAPSED = enum.auto()  # the lease is genuine but no longer good: only the tracker can renew it


class ActiveStream:
    """One stream, over any number of connections."""

    __slots__ = ("connections", "cost", "due", "held", "lease", "on_drop", "quiet_since", "sending")

    def __init__(self, lease: Lease, cost: int, now: float) -> None:
        self.lease, self.cost = lease, cost
        self.held = True
        self.connections = 0
        self.sending = 0  # connections that are not waiting for their viewer
        self.quiet_since = now
        self.due = now  # when its pace allows the next write
        self.on_drop: list[Callable[[], None]] = []  # one for each response


class ActiveStreams:
    """A box's upload is counted in slots, of which a stream takes one, or in bytes a second."""

    def __init__(self, slots: int | None, uplink: int | None = None) -> None:
        self.slots, self.uplink = slots, uplink
        self.stripes = 1  # a slot has room for one stream of each stripe
        self.term = 0  # the term of the last tracker to welcome the box
        self.used = 0
        self.held: dict[int, ActiveStream] = {}
        self._void: dict[int, tuple[int, float]] = {}  # by stream: the last void serial, and until when
        self._between_segments: dict[int, Lease] = {}

    @property
    def capacity(self) -> int:
        return self.uplink or (self.slots or 0) * self.stripes

    def enter_term(self, term: int) -> bool:
        """Adopt a tracker's term, or give False if it is over. Term 0, without etcd, is never over."""
        if 0 < term < self.term:
            return False
        self.term = term
        return True

    def claim(self, lease: Lease, now: float, alone: bool = False) -> ActiveStream | NoRoom:
        """Start the lease's stream. A box that is `alone`, without its tracker, renews leases itself."""
        active = self.held.get(lease.stream)
        if active is not None:
            if lease.serial > active.lease.serial:
                active.lease = lease
            return active
        void = self._void.get(lease.stream)
        is_void = lease.term < self.term or (void is not None and lease.serial <= void[0])
        if not alone and (is_void or lease.expires < now):
            return NoRoom.LAPSED
        cost = lease.rate if self.uplink else 1
        if self.used + cost > self.capacity:
            return NoRoom.FULL
        self.used += cost
        active = self.held[lease.stream] = ActiveStream(lease, cost, now)
        return active

    def leave(self, active: ActiveStream, now: float) -> None:
        """A connection has ended. A player may open another, so only an owned stream ends with it."""
        active.connections -= 1
        active.quiet_since = now
        if active.held and not active.connections and active.lease.flags & OWNED:
            self._free(active)
            if active.lease.flags & SEGMENTED:
                self._between_segments[active.lease.stream] = active.lease

    def drop(self, stream: int, serial: int, now: float) -> ActiveStream | None:
        """Void a stream's leases up to `serial`. Gives the stream, if this ends it."""
        serial = max(serial, self._void.pop(stream, (0, 0.0))[0])
        self._void[stream] = (serial, now + limits.SEGMENT_LEASE_S + limits.LEASE_S)
        active = self.held.get(stream)
        if active is None or active.lease.serial > serial:
            return None
        self._free(active)
        return active

    def lapse(self, now: float) -> list[ActiveStream]:
        """End the streams that have sent nothing for too long, and give them."""
        while self._void and next(iter(self._void.values()))[1] < now:
            del self._void[next(iter(self._void))]
        idle = [
            active
            for active in self.held.values()
            if not active.sending and now - active.quiet_since > limits.IDLE_S
        ]
        for active in idle:
            self.drop(active.lease.stream, active.lease.serial, now)
        return idle

    def running(self) -> list[Running]:
        """List the streams that are held, and those that have sent a segment since the last call."""
        leases = self._between_segments | {stream: active.lease for stream, active in self.held.items()}
        self._between_segments.clear()
        return list(map(describe, leases.values()))

    def _free(self, active: ActiveStream) -> None:
        active.held = False
        self.used -= active.cost
        del self.held[active.lease.stream]


def describe(lease: Lease) -> Running:
    return Running(lease.stream, lease.chunk, lease.stripe, lease.flags, lease.zone)
