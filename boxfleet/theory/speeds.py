"""What it costs a fleet that a box sends nothing faster than its uplink."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from boxfleet.arrays import Floats
from boxfleet.workload.prepare import Prepared
from tracker.core import Capacity


def room_by_speed(prepared: Prepared, in_bytes: bool) -> dict[float, float]:
    """The fleet's room, in bytes or else in titles, by the highest rate that is of any use in it."""
    # A viewer's own box needs no upload, and an adaptive player may settle for a lower rendition.
    any_will_do = prepared.scenario.mode == "p2p" or prepared.scenario.player == "adaptive"
    title = float(prepared.sizes.max()) if in_bytes else 1
    rooms: dict[float, float] = {}
    for box, count in Counter(prepared.boxes).items():
        speed = math.inf if any_will_do else _speed(box)
        room = (box.storage_bytes or 0) + (box.storage_titles or 0) * title
        rooms[speed] = rooms.get(speed, 0) + count * room
    return rooms


def shares_stored(footprints: Floats, rates: Floats, rooms: dict[float, float]) -> Floats:
    """How much of each item the best placement holds. The items come in order of their value for their room.

    Whatever a slow box can use, so can a fast one. It is therefore best to go from the fastest boxes to the
    slowest, and each time to cut the items that no slower box can use down to the room that has been passed.
    """
    speeds = sorted(rooms, reverse=True)
    given = np.where(rates <= speeds[0], footprints, 0.0)
    room = 0.0
    for speed, slower in zip(speeds, [*speeds[1:], -math.inf], strict=True):
        room += rooms[speed]
        rivals = np.flatnonzero(rates > slower)
        asked = given[rivals]
        given[rivals] = np.clip(room - (asked.cumsum() - asked), 0, asked)
    shares: Floats = given / footprints
    return shares


def unsent_share(prepared: Prepared, demand: Floats, boxes: Sequence[Capacity]) -> float:
    """The share of the demand that is more than the boxes can send. It is in bytes a second, by rendition.

    The renditions from any rate upwards have only the boxes that can send that rate.
    """
    ladders = prepared.ladders
    top = float(ladders.top_rates.max())
    rates, places = np.unique(ladders.rates, return_inverse=True)
    if prepared.scenario.player == "adaptive":
        rates, places = np.zeros(1), np.zeros_like(places)
    from_here_up = np.bincount(places, demand)[::-1].cumsum()[::-1]
    most = sum(count * _most_sent(box, rates, top) for box, count in Counter(boxes).items())
    return max(0.0, float((from_here_up - most).max() / demand.sum()))


def _most_sent(box: Capacity, rates: Floats, top: float) -> Floats:
    """For each of the rising rates, the bytes a second that the box can send in streams at least so fast."""
    speed = _speed(box)
    if speed >= rates[-1]:
        return np.full(len(rates), box.rate(top))
    fastest = rates[rates <= speed].max(initial=0)
    most: Floats = np.minimum(speed // rates * fastest, box.uplink or 0)
    return most


def _speed(box: Capacity) -> float:
    """A little more than the uplink, since the tracker rounds rates down."""
    return box.uplink * (1 + 1e-4) + 1 if box.uplink else math.inf
