from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from tracker.policy import Admission, Reject, Repack


class TrunkReservation(Admission):
    """As `exact`, but the last share of the fleet's upload is kept for one class of viewer."""

    knows_chunks = True

    @dataclass(frozen=True)
    class Options:
        reserve: Annotated[float, Meta(ge=0, le=1)] = 0.1
        protect: str = "premium"

    def admit(self, part: int, now: float) -> int | Repack | Reject | None:
        reserved = round(self.options.reserve * self.fleet.total_slots())
        if self.request.viewer_class != self.options.protect and self.fleet.total_free_slots() <= reserved:
            return Reject()
        return self.fleet.cheapest_repack(part)

    rescue = admit
