"""Floors on origin load when titles are stored in chunks and viewers take only some of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Stretches
from boxfleet.scenario.settings import DEFAULT_LOAD
from boxfleet.theory.speeds import room_by_speed, shares_stored, unsent_share
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import ChunkTable, Reads, last_request_s, reads_of
from boxfleet.workload.renditions import rendition_shares
from boxfleet.workload.retention import Retention
from tracker.core import Capacity


class SteadyItems(NamedTuple):
    """What boxes can store, and how steady demand for a title turns into demand for each item of it."""

    titles: Ints
    rooms: Floats
    watched: Floats  # the item's share of all bytes watched, for each unit of its title's popularity
    notice: Floats  # how many viewings have given notice of it at any moment, for the same unit

    def take(self, kept: Ints) -> "SteadyItems":
        return SteadyItems(self.titles[kept], self.rooms[kept], self.watched[kept], self.notice[kept])

    def misses(self, popularity: Floats) -> Floats:
        """What viewers with this popularity must fetch of each item if they have no copy of it."""
        own = popularity[self.titles]
        return own * self.watched / (1 + own * self.notice)


class _Savings(NamedTuple):
    """Each item costs its origin load unless it is given its room. The best use of room comes first."""

    origin_loads: Floats
    rooms: Floats
    rates: Floats
    watched: Floats  # bytes by rendition, if demand is steady


# A plan asks about many fleets for one workload, so its savings are kept, for room in bytes or titles.
_savings: WeakKeyDictionary[Stretches, dict[bool, _Savings]] = WeakKeyDictionary()


def ladder_floors(prepared: Prepared, steady: bool) -> dict[str, float]:
    """By cause, and for any policy: in the long run if demand is steady, else for just these requests."""
    assert prepared.workload.stretches is not None
    if steady and prepared.scenario.drift and (np.ptp(prepared.sizes) or np.ptp(prepared.durations)):
        return {}  # titles that differ swap ranks, so the first moment's figures do not last
    in_bytes = _counts_bytes(prepared)
    known = _savings.setdefault(prepared.workload.stretches, {})
    if in_bytes not in known:
        known[in_bytes] = (_steady if steady else _recorded)(prepared, ChunkTable(prepared))
    savings = known[in_bytes]
    unstored = 1 - shares_stored(savings.rooms, savings.rates, room_by_speed(prepared, in_bytes))
    found = {"storage": round(float(savings.origin_loads @ unstored), 12)}
    if steady and prepared.scenario.mode == "dsn":
        found["uplink"] = uplink_floor(prepared, savings.watched)
    return found


def uplink_floor(
    prepared: Prepared, watched: Floats, boxes: Sequence[Capacity] | None = None, share: float = 1
) -> float:
    """How much of steady demand the fleet cannot send, or of a `share` of that demand some `boxes` cannot.

    `watched` weighs the renditions by bytes.
    """
    demand = watched * (share * _offered_bytes_s(prepared) / watched.sum())
    return unsent_share(prepared, demand, boxes or prepared.boxes)


def room_for_chunks(prepared: Prepared, boxes: Sequence[Capacity]) -> float:
    """What some of the boxes have, in the unit of the chunks' rooms."""
    return sum(room_by_speed(replace(prepared, boxes=boxes), _counts_bytes(prepared)).values())


def _counts_bytes(prepared: Prepared) -> bool:
    """Whether room is in bytes, and not in titles."""
    return any(box.storage_bytes for box in prepared.boxes)


def _footprints(prepared: Prepared, chunks: ChunkTable) -> Floats:
    rooms: Floats = chunks.sizes if _counts_bytes(prepared) else chunks.sizes / prepared.sizes[chunks.titles]
    return rooms


def _offered_bytes_s(prepared: Prepared) -> float:
    return (prepared.scenario.load or DEFAULT_LOAD) * prepared.slots * prepared.stream_rate


def steady_chunks(prepared: Prepared, chunks: ChunkTable) -> SteadyItems:
    """The chunks, with an allowance for what can be foreseen.

    A viewing cannot be foreseen, but once it has begun it gives notice of a chunk p seconds ahead. If r
    viewings a second will want that chunk, one fetch serves at best 1 + r p of them, so a chunk that is
    not stored costs at least 1 / (1 + r p) of what is watched of it.
    """
    scenario, ladders = prepared.scenario, prepared.ladders
    retention = Retention(scenario, segmented=True)
    durations = prepared.durations[chunks.titles]
    starts, stops = chunks.starts / durations, chunks.stops / durations
    wanting = rendition_shares(scenario, ladders)[chunks.rows]
    seconds = durations * retention.watched(starts, stops, ladders.segment_s[chunks.titles] / durations)
    watched = wanting * seconds * ladders.rates[chunks.rows]
    a_viewing = prepared.popularity[chunks.titles] @ watched
    notice_s = np.where(ladders.segment_s[chunks.titles], chunks.stops, 0)
    notice = _offered_bytes_s(prepared) / a_viewing * wanting * retention.staying(starts) * notice_s
    return SteadyItems(chunks.titles, _footprints(prepared, chunks), watched / a_viewing, notice)


def _steady(prepared: Prepared, chunks: ChunkTable) -> _Savings:
    """One copy each of the chunks that are worth the most."""
    items = steady_chunks(prepared, chunks)
    by_rendition = np.bincount(chunks.rows, prepared.popularity[items.titles] * items.watched).astype(float)
    return _best_first(items.misses(prepared.popularity), items.rooms, _rates(chunks), by_rendition)


def counted_reads(prepared: Prepared, chunks: ChunkTable) -> tuple[Reads, Ints]:
    """The reads after the warm-up, and the chunk of each."""
    reads, asked = chunks.split(reads_of(prepared), last_request_s(prepared))
    counted = reads.times >= prepared.warmup_s
    return reads.take(counted), asked[counted]


def _recorded(prepared: Prepared, chunks: ChunkTable) -> _Savings:
    """A read is free only if its chunk has been stored since the read before, which takes room for that long.

    At best the fleet's room, times the length of the run, goes to the reads that save the most for it.
    """
    reads, asked = counted_reads(prepared, chunks)
    times = reads.times
    order = np.lexsort((times, asked))
    if not len(order):
        return _Savings(*np.zeros((4, 0)))
    times, asked, sizes = times[order], asked[order], reads.sizes(prepared.ladders)[order]
    since = np.where(np.diff(asked, prepend=-1), prepared.warmup_s, np.roll(times, 1))
    kept = np.maximum(times - since, 1e-9) / max(times.max() - prepared.warmup_s, 1e-9)
    rooms = _footprints(prepared, chunks)[asked] * kept
    return _best_first(sizes / sizes.sum(), rooms, _rates(chunks)[asked], np.zeros(0))


def _rates(chunks: ChunkTable) -> Floats:
    rates: Floats = chunks.sizes / (chunks.stops - chunks.starts)
    return rates


def _best_first(origin_loads: Floats, rooms: Floats, rates: Floats, watched: Floats) -> _Savings:
    order = np.argsort(-origin_loads / rooms)
    return _Savings(origin_loads[order], rooms[order], rates[order], watched)
