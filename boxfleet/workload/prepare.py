"""From a scenario to all that one run needs. The simulator and the live fleet both start here."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Ladders
from boxfleet.scenario import Scenario
from boxfleet.scenario.boxes import box_specs, slots_at
from boxfleet.scenario.lines import RealLine, box_lines
from boxfleet.scenario.settings import DEFAULT_LENGTH, DEFAULT_LOAD
from boxfleet.units import show_bytes, show_rate, show_seconds
from boxfleet.workload.demand import Demand, cut, demand_of, paced
from boxfleet.workload.faults import FaultEvent, fault_events
from boxfleet.workload.memory_check import check_fits
from boxfleet.workload.real_titles import RealTitle, RealTitles
from boxfleet.workload.requests import Workload
from boxfleet.workload.sources import InputFiles, read_sources
from boxfleet.workload.titles import chunk_seconds, titles_of
from boxfleet.workload.viewings import make_workload, mean_hold_s, mean_rate
from boxfleet.workload.zones import overall_popularity, zone_notes
from boxfleet_wire.errors import InputError
from tracker.core import Capacity

# Each purpose draws from a random stream of its own, so that adding a fault does not change the requests.
_PURPOSES = (
    "core",
    "times",
    "titles",
    "drift",
    "crowds",
    "holds",
    "homes",
    "faults",
    "renditions",
    "classes",
    "zones",
)


@dataclass(frozen=True)
class Prepared:
    scenario: Scenario
    seed: int  # of this run, for the core
    names: Sequence[str]
    sizes: Ints  # of all of a title's renditions
    durations: Floats
    ladders: Ladders
    popularity: Floats  # sums to 1. Of a trace, its overall shares; with drift, at time 0; without crowds
    stream_rate: float  # bytes a second that a viewer takes, on average
    boxes: Sequence[Capacity]
    workload: Workload
    warmup_s: float
    faults: Sequence[FaultEvent]
    notes: Sequence[str]  # the assumptions made
    common_popularity: Floats | None = None  # what `popularity` would be if no zone had a taste of its own
    has_recorded_zones: bool = False  # whether a trace says where its viewers are

    @property
    def is_watched_in_part(self) -> bool:
        """Whether there is reason to count bytes by rendition and position."""
        return self.workload.stretches is not None or bool(self.scenario.retention)

    @cached_property
    def lines(self) -> Sequence[RealLine]:
        return box_lines(self.scenario, float(self.ladders.top_rates.max()))

    @cached_property
    def slots(self) -> float:
        """How many viewers the fleet can serve at once, where an uplink carries ones of the mean rate."""
        return slots_at(self.boxes, self.stream_rate)


def prepare(
    scenario: Scenario, run: int = 0, titles: RealTitles | None = None, *, sources: InputFiles | None = None
) -> Prepared:
    """Run number `run` of a scenario. It depends on the seed, and never on the policies.

    `titles` are those of a real catalogue. `sources` are the scenario's files, if already read.
    """
    sources = sources or read_sources(scenario, with_media=titles is None)
    real = sources.media if titles is None else [RealTitle(*title) for title in titles]
    scenario = with_true_duration(scenario, real or ())
    boxes = box_specs(scenario)
    demand = demand_of(scenario, sources.table, real)
    if demand.requests is not None:
        demand = paced(scenario, demand, _slots_for_trace(scenario, demand, boxes, real=bool(real)))
        demand = cut(scenario, demand, keep_titles=bool(real))

    recorded, load = demand.requests, scenario.load or DEFAULT_LOAD
    span = (scenario.length or DEFAULT_LENGTH) * scenario.duration_s if recorded is None else recorded.span
    streams = load * slots_at(boxes, math.inf) if recorded is None else float(recorded.holds.sum()) / span
    sizes, ladders = titles_of(scenario, demand, streams, real=bool(real))
    overall = replace(demand, popularity=overall_popularity(scenario, demand.popularity))
    stream_rate = mean_rate(scenario, overall, ladders)
    slots = slots_at(boxes, stream_rate)
    if recorded is None:
        rate = load * slots / float(overall.popularity @ mean_hold_s(scenario, demand.durations, ladders))
    else:
        rate = len(recorded) / span
    uplink_notes = list(_uplink_notes(scenario, boxes, ladders))
    _check_memory(scenario, boxes, sizes, ladders, span, rate, slots)

    seeds = np.random.SeedSequence([scenario.seed, run]).spawn(len(_PURPOSES))
    rngs = {purpose: np.random.default_rng(seed) for purpose, seed in zip(_PURPOSES, seeds, strict=True)}
    workload = make_workload(scenario, demand, ladders, span, rate, slots, rngs)
    warmup_s = scenario.warmup * span
    if run == 0 and not (len(workload) and workload.times[-1] >= warmup_s):
        raise InputError("no request comes after the warm-up; raise --length or --load, or lower --warmup")
    return Prepared(
        scenario,
        int(rngs["core"].integers(2**31)),
        demand.names,
        sizes,
        demand.durations,
        ladders,
        overall.popularity,
        stream_rate,
        boxes,
        workload,
        warmup_s,
        fault_events(scenario, span, rngs["faults"]),
        [
            *demand.notes,
            *uplink_notes,
            *_size_notes(scenario, boxes, sizes, ladders, demand.durations),
            *_ladder_notes(scenario, boxes, ladders),
            *_cycle_notes(scenario, span),
            *zone_notes(scenario, recorded),
        ],
        demand.popularity,
        recorded is not None and recorded.zones is not None,
    )


def with_true_duration(scenario: Scenario, real: RealTitles) -> Scenario:
    """Where bit rates matter, real titles play for as long as they truly do, unless `duration` is given."""
    known = [title.duration for title in real if title.duration]
    if known and scenario.uses_rates and scenario.duration is None:
        return scenario.replace(duration=sum(known) / len(known))
    return scenario


def _slots_for_trace(scenario: Scenario, demand: Demand, boxes: Sequence[Capacity], *, real: bool) -> float:
    if not scenario.has_uplinks:
        return slots_at(boxes, math.inf)
    _, ladders = titles_of(scenario, replace(demand, notes=[]), 0, real=real)
    return slots_at(boxes, mean_rate(scenario, demand, ladders))


def _uplink_notes(scenario: Scenario, boxes: Sequence[Capacity], ladders: Ladders) -> Iterator[str]:
    """Real fleets have groups of such boxes. One uplink for the whole fleet that is too slow is a mistake."""
    lowest = float(ladders.rates[~ladders.is_audio].min())
    too_slow = {box: count for box, count in Counter(boxes).items() if 0 < (box.uplink or 0) < round(lowest)}
    below = f"below the lowest bit rate of any title, {show_rate(lowest)}"
    if too_slow and not scenario.box_groups:
        raise InputError(
            f"--uplink {show_rate(scenario.uplink or 0)} is {below}, so no box could serve anybody"
        )
    if too_slow:
        yield f"The uplink of {sum(too_slow.values()):,} of the boxes is {below}, so they serve no video."


def _check_memory(
    scenario: Scenario,
    boxes: Sequence[Capacity],
    sizes: Ints,
    ladders: Ladders,
    span: float,
    rate: float,
    slots: float,
) -> None:
    mean_size = max(float(sizes.sum(dtype=np.float64)) / max(len(sizes), 1), 1)
    copies = sum(
        min(box.storage_titles or (box.storage_bytes or 0) / mean_size, len(sizes)) * count
        for box, count in Counter(boxes).items()
    )
    length = span / scenario.duration_s
    crowds = sum(crowd.load * min(scenario.seconds(crowd.length), span) for crowd in scenario.flash_crowds)
    viewings = rate * span + crowds * slots / scenario.duration_s
    chunks = 0.0  # in a rendition
    if ladders.is_segmented:
        chunks = scenario.duration_s / float(chunk_seconds(scenario, np.array([scenario.duration_s]))[0])
    streams = (scenario.load or DEFAULT_LOAD) * slots if not scenario.trace else 0
    check_fits(
        requests=viewings,
        chunk_requests=streams * length * chunks,
        titles=len(sizes) * scenario.segments,
        chunks=len(ladders.rates) * chunks,
        boxes=len(boxes),
        copies=copies * scenario.segments,
        streams=min(slots, rate * scenario.duration_s) * scenario.segments,
        swaps=scenario.drift * len(sizes) * length,
        faults=scenario.churn.rate * len(boxes) * length if scenario.churn else 0,
    )


def _size_notes(
    scenario: Scenario, boxes: Sequence[Capacity], sizes: Ints, ladders: Ladders, durations: Floats
) -> Iterator[str]:
    rooms = [box.storage_bytes or 0 for box in set(boxes)]
    if not all(rooms):
        return
    chunk_s = np.maximum(chunk_seconds(scenario, durations), ladders.segment_s)
    least = np.where(ladders.segment_s, ladders.rates[ladders.first[:-1]] * chunk_s, sizes)
    if least.min() > max(rooms):
        raise InputError(
            f"no {'chunk' if ladders.is_segmented else 'title'} fits in a box: the smallest has "
            f"{show_bytes(least.min())}, and --storage is {show_bytes(max(rooms))}"
        )
    if too_large := int((least > max(rooms)).sum()):
        yield f"Titles larger than any box ({too_large:,}) always come from the origin."


def _ladder_notes(scenario: Scenario, boxes: Sequence[Capacity], ladders: Ladders) -> Iterator[str]:
    for name in ("chunk", "renditions"):
        if getattr(scenario, name) and not ladders.is_segmented:
            yield f"The setting {name} is not used: no title has segments."
    if scenario.switching and ladders.video_counts.max() <= 1:
        yield "The setting switching is not used: no title has several renditions."
    if scenario.player == "adaptive" and ladders.video_counts.max() <= 1:
        yield "Adaptive players have nothing to choose from: no title has several renditions."
    fastest = max(box.uplink or math.inf for box in set(boxes))
    if (ladders.rates.round() > fastest).any():
        yield f"Bit rates above any box's uplink, {show_rate(fastest)}, always come from the origin."


def _cycle_notes(scenario: Scenario, span: float) -> Iterator[str]:
    if scenario.daily_cycle and span < (period := scenario.seconds(scenario.daily_cycle.period)):
        yield f"The run covers only {show_seconds(span)} of the {show_seconds(period)} cycle, from its low."
