"""Chunks and rates are the core's one model. `WholeTitles` adapts it for policies that do not know them."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Final, NamedTuple

from boxfleet_wire import limits
from tracker.core.parts import PartTable

_ROUNDING: Final = 1 + 1e-6  # so that an uplink of just three times a rate makes three slots


class Capacity(NamedTuple):
    """What a box offers, and where: `slots` or an `uplink`, and `storage_titles` or `storage_bytes`."""

    slots: int | None = None
    uplink: int | None = None  # in bytes a second
    storage_titles: int | None = None
    storage_bytes: int | None = None
    zone: str = ""

    def rate(self, slot_rate: float) -> float:
        """The bytes a second that it uploads at most."""
        return self.uplink or (self.slots or 0) * slot_rate

    def on_line(self, rate: float, slot_rate: float) -> "Capacity":
        """What is left of it on a line that carries so many bytes a second."""
        if self.uplink is not None:
            return self._replace(uplink=int(min(self.uplink, rate)))
        return self._replace(slots=int(min(self.slots or 0, rate * _ROUNDING / slot_rate)))


def slots_in(uplink: int, title_rates: Sequence[float], declared: int | None = None) -> int:
    """How many streams an uplink carries of the fastest title that it can send. The rates are sorted.

    An uplink that is below what was `declared` has fewer slots of the same size, since its box may hold any
    title that the declared one can send.
    """
    slow_enough = bisect_right(title_rates, (declared or uplink) * _ROUNDING)
    slots = int(uplink * _ROUNDING / title_rates[slow_enough - 1]) if slow_enough else 0
    return min(slots, limits.SLOTS_PER_BOX)


class StorageModel:
    """Ladders are cut into chunks, a stream takes its own rate, and a copy fetches only what is read."""

    cuts_ladders = True
    fills_on_demand = True

    def take_box(self, box: int, offered: Capacity) -> Capacity:
        """The box as the policies are to see it."""
        return offered

    def take_upload(self, box: int, present: Capacity) -> Capacity:
        """The same for a box whose line has changed."""
        return present

    def take_title_rates(self, title_rates: Sequence[float]) -> dict[int, Capacity]:
        """Learn what viewings of the titles take, sorted. Gives the boxes that this may have changed."""
        return {}

    def can_store(self, box: int, title_rate: float) -> bool:
        return True


class WholeTitles(StorageModel):
    """A part is a whole title or a stripe of one, a stream takes one slot, and a copy is fetched whole.

    Such policies take any free slot to be good for any title that its box holds. So an uplink is cut into
    slots for the fastest title that it can send, and a faster title is never stored on that box.
    """

    cuts_ladders = False
    fills_on_demand = False

    def __init__(self, table: PartTable) -> None:
        table.units_per_title = table.stripes  # so each part takes one unit of room
        self._title_rates: Sequence[float] = ()
        self._declared: dict[int, int | None] = {}  # each box's uplink, if it has one
        self._with_uplink: dict[int, Capacity] = {}  # those boxes, as they are at present

    def take_box(self, box: int, offered: Capacity) -> Capacity:
        self._declared[box] = offered.uplink
        return self.take_upload(box, offered)

    def take_upload(self, box: int, present: Capacity) -> Capacity:
        if present.uplink is None:
            self._with_uplink.pop(box, None)
            return present
        self._with_uplink[box] = present
        slots = slots_in(present.uplink, self._title_rates, self._declared[box])
        return present._replace(slots=slots, uplink=None)

    def take_title_rates(self, title_rates: Sequence[float]) -> dict[int, Capacity]:
        self._title_rates = title_rates
        return {box: self.take_upload(box, present) for box, present in list(self._with_uplink.items())}

    def can_store(self, box: int, title_rate: float) -> bool:
        declared = self._declared.get(box)
        return declared is None or title_rate <= declared * _ROUNDING
