"""Floors on origin load when titles are stored in chunks and viewers take only some of them."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from boxfleet.arrays import Floats
from boxfleet.ladders import Stretches
from boxfleet.scenario.settings import DEFAULT_LOAD
from boxfleet.theory.speeds import room_by_speed, shares_stored, unsent_share
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import ChunkTable, last_request_s, reads_of
from boxfleet.workload.renditions import rendition_shares
from boxfleet.workload.retention import Retention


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
    in_bytes = any(box.storage_bytes for box in prepared.boxes)
    known = _savings.setdefault(prepared.workload.stretches, {})
    if in_bytes not in known:
        chunks = ChunkTable(prepared)
        footprints = chunks.sizes if in_bytes else chunks.sizes / prepared.sizes[chunks.titles]
        known[in_bytes] = (_steady if steady else _recorded)(prepared, chunks, footprints)
    savings = known[in_bytes]
    unstored = 1 - shares_stored(savings.rooms, savings.rates, room_by_speed(prepared, in_bytes))
    found = {"storage": round(float(savings.origin_loads @ unstored), 12)}
    if steady and prepared.scenario.mode == "dsn":
        found["uplink"] = uplink_floor(prepared, savings.watched)
    return found


def uplink_floor(prepared: Prepared, watched: Floats) -> float:
    """The share of steady demand that the boxes cannot send. `watched` weighs the renditions by bytes."""
    return unsent_share(prepared, watched * (_offered_bytes_s(prepared) / watched.sum()))


def _offered_bytes_s(prepared: Prepared) -> float:
    return (prepared.scenario.load or DEFAULT_LOAD) * prepared.slots * prepared.stream_rate


def _steady(prepared: Prepared, chunks: ChunkTable, footprints: Floats) -> _Savings:
    """One copy each of the chunks that are worth the most, with an allowance for what can be foreseen.

    A viewing cannot be foreseen, but once it has begun it gives notice of a chunk p seconds ahead. If r
    viewings a second will want that chunk, one fetch serves at best 1 + r p of them, so a chunk that is
    not stored costs at least 1 / (1 + r p) of what is watched of it.
    """
    scenario, ladders = prepared.scenario, prepared.ladders
    retention = Retention(scenario, segmented=True)
    durations = prepared.durations[chunks.titles]
    starts, stops = chunks.starts / durations, chunks.stops / durations
    wanting = prepared.popularity[chunks.titles] * rendition_shares(scenario, ladders)[chunks.rows]
    seconds = durations * retention.watched(starts, stops, ladders.segment_s[chunks.titles] / durations)
    watched = wanting * seconds * ladders.rates[chunks.rows]
    viewings_s = _offered_bytes_s(prepared) / watched.sum()
    notice_s = np.where(ladders.segment_s[chunks.titles], chunks.stops, 0)
    costs = watched / (1 + viewings_s * wanting * retention.staying(starts) * notice_s)
    by_rendition = np.bincount(chunks.rows, watched).astype(float)
    return _best_first(costs / watched.sum(), footprints, _rates(chunks), by_rendition)


def _recorded(prepared: Prepared, chunks: ChunkTable, footprints: Floats) -> _Savings:
    """A read is free only if its chunk has been stored since the read before, which takes room for that long.

    At best the fleet's room, times the length of the run, goes to the reads that save the most for it.
    """
    reads, asked = chunks.split(reads_of(prepared), last_request_s(prepared))
    times = reads.times
    order = np.lexsort((times, asked))
    order = order[times[order] >= prepared.warmup_s]
    if not len(order):
        return _Savings(*np.zeros((4, 0)))
    times, asked, sizes = times[order], asked[order], reads.sizes(prepared.ladders)[order]
    since = np.where(np.diff(asked, prepend=-1), prepared.warmup_s, np.roll(times, 1))
    kept = np.maximum(times - since, 1e-9) / max(times.max() - prepared.warmup_s, 1e-9)
    return _best_first(sizes / sizes.sum(), footprints[asked] * kept, _rates(chunks)[asked], np.zeros(0))


def _rates(chunks: ChunkTable) -> Floats:
    rates: Floats = chunks.sizes / (chunks.stops - chunks.starts)
    return rates


def _best_first(origin_loads: Floats, rooms: Floats, rates: Floats, watched: Floats) -> _Savings:
    order = np.argsort(-origin_loads / rooms)
    return _Savings(origin_loads[order], rooms[order], rates[order], watched)
