"""The sizes and ladders of a run's titles: as files or a log give them, or else made up."""

from dataclasses import replace

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Ladder, Ladders
from boxfleet.scenario import Scenario
from boxfleet.units import parse_storage, show_bytes, show_rate
from boxfleet.workload.demand import Demand
from boxfleet_wire import limits

_LONGEST_SEGMENT_S = 4.0
_DEFAULT_RATE = 375_000  # bytes a second, of a made-up title on boxes with an uplink

# On boxes with slots, made-up titles are small enough for a laptop to play the run live.
_LARGEST_TITLE_BYTES = 256 << 10
_SMALLEST_TITLE_BYTES = 4 << 10
_CATALOGUE_BYTES = 128 << 20
_FLEET_BYTES_S = 8_000_000


def titles_of(scenario: Scenario, demand: Demand, streams: float, *, real: bool) -> tuple[Ints, Ladders]:
    """Each title's bytes and ladder, in which a single file has one rate. Adds to the demand's notes.

    `streams` is about how many play at once.
    """
    ladders, durations = demand.ladders, demand.durations
    if scenario.renditions and not real:
        ladder = Ladder(sorted(rendition.rate for rendition in scenario.renditions))
        same = Ladders.of([ladder]).take(np.zeros(len(durations), np.int64))
        ladders = replace(same, segment_s=_segment_seconds(scenario, durations))
    sizes = np.zeros(len(durations), np.int64) if demand.sizes is None else demand.sizes
    if ladders is not None:
        summed = np.bincount(ladders.titles, ladders.rates, len(ladders)) * durations
        sizes = np.where(ladders.counts, np.ceil(summed - 1e-3).astype(np.int64), sizes)
    if not real:
        known, sizes = sizes, _completed(scenario, demand, sizes, streams)
        if ladders is not None:
            ladders = replace(ladders, rates=ladders.rates * (sizes[ladders.titles] / known[ladders.titles]))
    if ladders is not None:
        return sizes, ladders.with_files(sizes / durations)
    files = Ladders.of_files(sizes / durations)
    return sizes, replace(files, segment_s=_segment_seconds(scenario, durations)) if scenario.chunk else files


def chunk_seconds(scenario: Scenario, durations: Floats) -> Floats:
    """The longest that each title's chunks may be."""
    if scenario.chunk:
        return np.minimum(durations, scenario.chunk)
    return np.asarray(np.minimum(durations / limits.CHUNKS_PER_TITLE, limits.CHUNK_S))


def _segment_seconds(scenario: Scenario, durations: Floats) -> Floats:
    """The longest segments, up to a usual length, that make up a chunk exactly."""
    chunk_s = chunk_seconds(scenario, durations)
    return np.asarray(chunk_s / np.ceil(chunk_s / _LONGEST_SEGMENT_S - 1e-9))


def _completed(scenario: Scenario, demand: Demand, sizes: Ints, streams: float) -> Ints:
    """The sizes, with one for each title that has none, at the scale of --title-size."""
    known, notes = sizes > 0, demand.notes
    if not known.any():
        if scenario.has_uplinks and not scenario.title_size:
            notes.append(f"Each title plays at {show_rate(_DEFAULT_RATE)} (--title-size, or [[renditions]]).")
            return np.ceil(demand.durations * _DEFAULT_RATE).astype(np.int64)
        size = scenario.title_size or _light_size(scenario, len(sizes), streams)
        storages = [group.storage or scenario.storage for group in scenario.box_groups] or [scenario.storage]
        if any(parse_storage(storage)[1] for storage in storages):
            notes.append(f"Storage is in bytes, and each title has {show_bytes(size)} (--title-size).")
        return np.full(len(sizes), size, np.int64)
    if not known.all():
        median = int(np.median(sizes[known]))
        notes.append(f"Titles without a size ({(~known).sum():,}) get the median, {show_bytes(median)}.")
        sizes = np.where(known, sizes, median)
    if scenario.title_size:
        sizes = np.rint(sizes * (scenario.title_size / sizes.mean())).astype(np.int64)
        notes.append(f"The titles' sizes are scaled to a mean of {show_bytes(scenario.title_size)}.")
    return np.maximum(sizes, scenario.segments)


def _light_size(scenario: Scenario, titles: int, streams: float) -> int:
    light = min(_CATALOGUE_BYTES / max(titles, 1), _FLEET_BYTES_S * scenario.duration_s / max(streams, 1))
    step = 1024 * scenario.segments
    return max(int(min(light, _LARGEST_TITLE_BYTES)) // step, -(-_SMALLEST_TITLE_BYTES // step)) * step
