from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from tracker.policy import Admission, Repack


@dataclass(frozen=True)
class MoveLimit:
    max_moves: Annotated[int, Meta(ge=0)] | None = None


class Exact(Admission):
    """The idlest holder, or else the fewest moves that free a slot on one.

    With no limit on moves it accepts just when Hall's condition holds. It never interrupts a stream.
    Where streams take unequal shares of an uplink, the search is bounded. So it is with zones, where the
    viewer's own zone comes first.
    """

    knows_chunks = True
    Options = MoveLimit

    def admit(self, part: int, now: float) -> int | Repack | None:
        return self.fleet.cheapest_repack(part, self.options.max_moves)

    rescue = admit
