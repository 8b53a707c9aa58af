"""After a restart, no fill starts until the boxes are back, or what they hold would be fetched again."""

import math
from collections.abc import Collection

from boxfleet_wire import limits
from boxfleet_wire.protocol.messages import Join


def beat_for(boxes: int) -> float:
    """The time between a box's beats. It doubles, so that a growing fleet is rarely told of a new one."""
    doublings = math.ceil(math.log2(max(1.0, boxes * limits.BEAT_S / limits.BEATS_PER_S)))
    return limits.BEAT_S * 2.0**doublings


class Rejoining:
    def __init__(self) -> None:
        self._awaited: set[str] = set()
        self._since = 0.0
        self._more_to_come = False  # than any snapshot has named

    def expect(self, ids: Collection[str], now: float) -> None:
        self._awaited.update(ids)
        self._since = now

    def arrives(self, identity: str, join: Join, is_known: bool, now: float) -> None:
        """A stranger with a past may be the first of a fleet that is on its way back."""
        if not is_known and identity not in self._awaited:
            self._more_to_come |= bool(join.rejoins or join.shelves or join.version1_packages)
        elif identity in self._awaited and join.shelves:
            self._since = now  # a fleet with large inventories takes a while to come in
        self._awaited.discard(identity)

    def goes_on(self, boxes_up: int, now: float) -> bool:
        patience_s = limits.REJOIN_S * beat_for(len(self._awaited) + boxes_up) / limits.BEAT_S
        return bool(self._awaited or self._more_to_come) and now - self._since < patience_s
