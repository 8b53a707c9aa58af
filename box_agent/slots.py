"""Who holds the box's upload slots. Synchronous: the time is passed in."""

import enum
from collections.abc import Callable

from boxfleet_wire import limits
from boxfleet_wire.lease import OWNED, Lease
from boxfleet_wire.messages import Running


class NoSlot(enum.Enum):
    FULL = enum.auto()
    LAPSED = enum.auto()  # the lease is genuine but no longer good: only the tracker can renew it


class Slot:
    """One stream, over any number of connections."""

    __slots__ = ("connections", "cutters", "due", "held", "lease", "moved", "quiet_since", "sending")

    def __init__(self, lease: Lease, now: float) -> None:
        self.lease = lease
        self.held = True
        self.moved = False  # given up on the tracker's word, not for being idle
        self.connections = 0
        self.sending = 0  # connections that are not waiting for their viewer
        self.quiet_since = now
        self.due = now  # when its pace allows the next chunk
        self.cutters: dict[object, Callable[[], None]] = {}  # close its connections, for a move


class Slots:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.held: dict[int, Slot] = {}
        self._void: dict[
            int, tuple[int, float]
        ] = {}  # stream: the last void serial, and until when it matters

    def claim(self, lease: Lease, now: float, alone: bool = False) -> Slot | NoSlot:
        """The stream's slot. A box that is `alone`, without its tracker, renews leases itself."""
        slot = self.held.get(lease.stream)
        if slot is not None:
            if lease.serial > slot.lease.serial:
                slot.lease = lease
            return slot
        void = self._void.get(lease.stream)
        if not alone and (lease.expires < now or (void is not None and lease.serial <= void[0])):
            return NoSlot.LAPSED
        if len(self.held) >= self.capacity:
            return NoSlot.FULL
        slot = self.held[lease.stream] = Slot(lease, now)
        return slot

    def leave(self, slot: Slot, now: float) -> None:
        """A connection has ended. A player may open another, so only an owned stream's slot is freed."""
        slot.connections -= 1
        slot.quiet_since = now
        if slot.held and not slot.connections and slot.lease.flags & OWNED:
            self._free(slot)

    def drop(self, stream: int, serial: int, now: float) -> Slot | None:
        """Void a stream's leases up to `serial`. Gives the slot that this frees."""
        serial = max(serial, self._void.pop(stream, (0, 0.0))[0])
        self._void[stream] = (serial, now + 2 * limits.LEASE_S)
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
        return [describe(slot.lease) for slot in self.held.values()]

    def _free(self, slot: Slot) -> None:
        slot.held = False
        del self.held[slot.lease.stream]


def describe(lease: Lease) -> Running:
    return Running(lease.stream, lease.title, lease.part, lease.flags)
