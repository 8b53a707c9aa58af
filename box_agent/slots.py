"""Who holds the box's upload slots. Synchronous: the time is passed in."""

import enum
from collections.abc import Callable

from boxfleet_wire import limits
from boxfleet_wire.lease import OWNED, SEGMENTED, Lease
from boxfleet_wire.messages import Running


class NoSlot(enum.Enum):
    FULL = enum.auto()
    LAPSED = enum.auto()  # the lease is genuine but no longer good: only the tracker can renew it


class Slot:
    """One stream, over any number of connections."""

    __slots__ = ("connections", "cost", "cutters", "due", "held", "lease", "quiet_since", "sending")

    def __init__(self, lease: Lease, cost: int, now: float) -> None:
        self.lease, self.cost = lease, cost
        self.held = True
        self.connections = 0
        self.sending = 0  # connections that are not waiting for their viewer
        self.quiet_since = now
        self.due = now  # when its pace allows the next chunk
        self.cutters: dict[object, Callable[[], None]] = {}  # close its connections, for a move


class Slots:
    """A box's upload is counted in slots, of which a stream takes one, or in bytes a second."""

    def __init__(self, slots: int | None, uplink: int | None = None) -> None:
        self.slots, self.uplink = slots, uplink
        self.parts = 1  # a slot carries a stream of each
        self.term = 0  # of the last tracker to welcome the box
        self.used = 0
        self.held: dict[int, Slot] = {}
        self._void: dict[int, tuple[int, float]] = {}  # by stream: the last void serial, and until when
        self._between_segments: dict[int, Lease] = {}

    @property
    def capacity(self) -> int:
        return self.uplink or (self.slots or 0) * self.parts

    def enter_term(self, term: int) -> bool:
        """False for a deposed tracker's term. One without etcd has term 0, and no rival to be deposed by."""
        if 0 < term < self.term:
            return False
        self.term = term
        return True

    def claim(self, lease: Lease, now: float, alone: bool = False) -> Slot | NoSlot:
        """The stream's slot. A box that is `alone`, without its tracker, renews leases itself."""
        slot = self.held.get(lease.stream)
        if slot is not None:
            if lease.serial > slot.lease.serial:
                slot.lease = lease
            return slot
        void = self._void.get(lease.stream)
        is_void = lease.term < self.term or (void is not None and lease.serial <= void[0])
        if not alone and (is_void or lease.expires < now):
            return NoSlot.LAPSED
        cost = lease.rate if self.uplink else 1
        if self.used + cost > self.capacity:
            return NoSlot.FULL
        self.used += cost
        slot = self.held[lease.stream] = Slot(lease, cost, now)
        return slot

    def leave(self, slot: Slot, now: float) -> None:
        """A connection has ended. A player may open another, so only an owned stream's slot is freed."""
        slot.connections -= 1
        slot.quiet_since = now
        if slot.held and not slot.connections and slot.lease.flags & OWNED:
            self._free(slot)
            if slot.lease.flags & SEGMENTED:
                self._between_segments[slot.lease.stream] = slot.lease

    def drop(self, stream: int, serial: int, now: float) -> Slot | None:
        """Void a stream's leases up to `serial`. Gives the slot that this frees."""
        serial = max(serial, self._void.pop(stream, (0, 0.0))[0])
        self._void[stream] = (serial, now + limits.SEGMENT_LEASE_S + limits.LEASE_S)
        slot = self.held.get(stream)
        if slot is None or slot.lease.serial > serial:
            return None
        self._free(slot)
        return slot

    def lapse(self, now: float) -> list[Slot]:
        """Free the slots that have sent nothing for too long, and give them."""
        while self._void and next(iter(self._void.values()))[1] < now:
            del self._void[next(iter(self._void))]
        idle = [
            slot for slot in self.held.values() if not slot.sending and now - slot.quiet_since > limits.IDLE_S
        ]
        for slot in idle:
            self.drop(slot.lease.stream, slot.lease.serial, now)
        return idle

    def running(self) -> list[Running]:
        """With the streams that have sent a segment since the last call."""
        leases = self._between_segments | {stream: slot.lease for stream, slot in self.held.items()}
        self._between_segments.clear()
        return list(map(describe, leases.values()))

    def _free(self, slot: Slot) -> None:
        slot.held = False
        self.used -= slot.cost
        del self.held[slot.lease.stream]


def describe(lease: Lease) -> Running:
    return Running(lease.stream, lease.chunk, lease.part, lease.flags)
