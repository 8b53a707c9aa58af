"""Fitting parts into a box whose storage is counted in parts or in bytes."""

from collections.abc import Iterable

from tracker.policy import FleetView


def those_that_fit(fleet: FleetView, box: int, parts: Iterable[int]) -> list[int]:
    """The distinct parts, taken in order, that fit the box's unused room."""
    room = fleet.room(box)
    chosen: dict[int, None] = {}
    for part in parts:
        footprint = fleet.footprint(box, part)
        if footprint <= room and part not in chosen:
            chosen[part] = None
            room -= footprint
    return list(chosen)


def make_room(fleet: FleetView, box: int, part: int, candidates: Iterable[int]) -> list[int] | None:
    """The first candidates whose eviction lets the part in; None if all of them are not enough."""
    lacking = fleet.footprint(box, part) - fleet.room(box)
    victims: list[int] = []
    if lacking <= 0:
        return victims
    for victim in candidates:
        victims.append(victim)
        lacking -= fleet.footprint(box, victim)
        if lacking <= 0:
            return victims
    return None
