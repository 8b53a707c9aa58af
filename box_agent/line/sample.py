"""One look at a line."""

from typing import Final, NamedTuple

NEARLY: Final = 0.9  # of a rate counts as all of it, since no measurement is exact
_HELD_UP_S: Final = 0.25  # of sending that must have piled up, which is more than a round trip explains


class LineSample(NamedTuple):
    """What happened since the last sample."""

    seconds: float
    delivered: float  # bytes that were acknowledged
    backlog: float  # bytes that are written, and not acknowledged yet
    is_queued: bool  # whether there is a queue on the box's own line at its end

    @property
    def rate(self) -> float:
        return self.delivered / self.seconds

    @property
    def is_held_up(self) -> bool:
        """Whether the box had more to send. If not, it learns nothing from having delivered little."""
        return self.backlog > _HELD_UP_S * self.rate
