"""From a scenario to all that one run needs. The simulator and the live fleet both start here."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boxfleet.scenario import Scenario
from boxfleet.scenario.demand import Demand, RealTitles, demand_of
from boxfleet.scenario.faults import FaultEvent, fault_events
from boxfleet.scenario.fleet import BoxSpec, box_specs
from boxfleet.scenario.memory import check_fits
from boxfleet.scenario.settings import DEFAULT_LENGTH, DEFAULT_LOAD
from boxfleet.scenario.sources import Sources, read_sources
from boxfleet_wire.errors import InputError
from boxfleet_wire.units import show_bytes, show_seconds
from client.workload import Floats, Ints, Workload, cyclic_times, draw_ranks, drifted, poisson_times

__all__ = ["BoxSpec", "FaultEvent", "Prepared", "prepare"]

# Each purpose draws from a random stream of its own, so that adding a fault does not change the requests.
_PURPOSES = ("core", "times", "titles", "drift", "crowds", "holds", "homes", "faults")

# Made-up titles are small enough for a laptop to play the run live.
_LARGEST_TITLE_BYTES = 256 << 10
_SMALLEST_TITLE_BYTES = 4 << 10
_CATALOGUE_BYTES = 128 << 20
_FLEET_BYTES_S = 8_000_000


@dataclass(frozen=True)
class Prepared:
    scenario: Scenario
    seed: int  # of this run, for the core
    names: Sequence[str]
    sizes: Ints
    durations: Floats
    popularity: (
        Floats  # sums to 1. Of a trace, its overall shares; with drift, at time 0; crowds not included
    )
    boxes: Sequence[BoxSpec]
    workload: Workload
    warmup_s: float
    faults: Sequence[FaultEvent]
    notes: Sequence[str]  # the assumptions made


def prepare(
    scenario: Scenario, run: int = 0, titles: RealTitles | None = None, *, sources: Sources | None = None
) -> Prepared:
    """Run number `run` of a scenario. It depends on the seed, and never on the policies.

    `titles` are the paths and sizes of a real catalogue. `sources` are the scenario's files, if already read.
    """
    sources = sources or read_sources(scenario, with_media=titles is None)
    boxes = box_specs(scenario)
    slots = sum(box.slots for box in boxes)
    demand = demand_of(scenario, sources.table, sources.media if titles is None else titles, slots)
    if demand.requests is None:
        span = (scenario.length or DEFAULT_LENGTH) * scenario.duration_s
        streams = (scenario.load or DEFAULT_LOAD) * slots
        rate = streams / float(demand.popularity @ demand.durations)
    else:
        span = demand.requests.span
        streams, rate = float(demand.requests.holds.sum()) / span, len(demand.requests) / span
    sizes = demand.sizes
    if sizes is None:
        sizes = np.full(len(demand.names), _title_size(scenario, len(demand.names), streams), np.int64)
    _check_memory(scenario, boxes, sizes, span, rate)

    seeds = np.random.SeedSequence([scenario.seed, run]).spawn(len(_PURPOSES))
    rngs = {purpose: np.random.default_rng(seed) for purpose, seed in zip(_PURPOSES, seeds, strict=True)}
    workload = _workload(scenario, demand, span, rate, slots, rngs)
    warmup_s = scenario.warmup * span
    if run == 0 and not (len(workload) and workload.times[-1] >= warmup_s):
        raise InputError("no request comes after the warm-up; raise --length or --load, or lower --warmup")
    return Prepared(
        scenario,
        int(rngs["core"].integers(2**31)),
        demand.names,
        sizes,
        demand.durations,
        demand.popularity,
        boxes,
        workload,
        warmup_s,
        fault_events(scenario, span, rngs["faults"]),
        [*demand.notes, *_size_notes(demand, boxes, sizes), *_cycle_notes(scenario, span)],
    )


def _title_size(scenario: Scenario, titles: int, streams: float) -> int:
    if scenario.title_size:
        return scenario.title_size
    light = min(_CATALOGUE_BYTES / max(titles, 1), _FLEET_BYTES_S * scenario.duration_s / max(streams, 1))
    step = 1024 * scenario.segments
    return max(int(min(light, _LARGEST_TITLE_BYTES)) // step, -(-_SMALLEST_TITLE_BYTES // step)) * step


def _check_memory(
    scenario: Scenario, boxes: Sequence[BoxSpec], sizes: Ints, span: float, rate: float
) -> None:
    mean_size = max(float(sizes.sum(dtype=np.float64)) / max(len(sizes), 1), 1)
    kinds = Counter(boxes).items()
    slots = sum(box.slots * count for box, count in kinds)
    copies = sum(
        min(box.storage_titles or (box.storage_bytes or 0) / mean_size, len(sizes)) * count
        for box, count in kinds
    )
    length = span / scenario.duration_s
    crowds = sum(crowd.load * min(scenario.seconds(crowd.length), span) for crowd in scenario.flash_crowds)
    check_fits(
        requests=rate * span + crowds * slots / scenario.duration_s,
        titles=len(sizes) * scenario.segments,
        boxes=len(boxes),
        copies=copies * scenario.segments,
        streams=min(slots, rate * scenario.duration_s) * scenario.segments,
        swaps=scenario.drift * len(sizes) * length,
        faults=scenario.churn.rate * len(boxes) * length if scenario.churn else 0,
    )


def _workload(
    scenario: Scenario,
    demand: Demand,
    span: float,
    rate: float,
    slots: int,
    rngs: dict[str, np.random.Generator],
) -> Workload:
    if demand.requests is not None:
        times, titles, holds = demand.requests.times, demand.requests.titles, demand.requests.holds
    else:
        if cycle := scenario.daily_cycle:
            times = cyclic_times(rngs["times"], rate, span, scenario.seconds(cycle.period), cycle.swing)
        else:
            times = poisson_times(rngs["times"], rate, 0, span)
        count = len(demand.names)
        swap_times = poisson_times(rngs["drift"], scenario.drift * count / scenario.duration_s, 0, span)
        ranks = draw_ranks(rngs["titles"], demand.popularity, len(times))
        titles = drifted(rngs["drift"], times, ranks, count, swap_times)
        holds = demand.durations[titles]

    if scenario.flash_crowds:
        extra_times, extra_titles = _crowds(scenario, demand, span, slots, rngs["crowds"])
        places = np.searchsorted(times, extra_times)
        times, titles = np.insert(times, places, extra_times), np.insert(titles, places, extra_titles)
        holds = np.insert(holds, places, demand.durations[extra_titles])
    if scenario.holding == "exponential":
        holds = holds * rngs["holds"].standard_exponential(len(holds))
    homes = rngs["homes"].integers(scenario.boxes, size=len(times)) if scenario.mode == "p2p" else None
    return Workload(times, titles, holds, homes, span)


def _crowds(
    scenario: Scenario, demand: Demand, span: float, slots: int, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    by_rank = np.argsort(-demand.popularity, kind="stable")
    times, titles = [], []
    for crowd in scenario.flash_crowds:
        start = scenario.seconds(crowd.at)
        if start >= span:
            raise InputError(
                f"flash_crowds: one comes at {show_seconds(start)}, after the run's end at "
                f"{show_seconds(span)}; move it or raise --length"
            )
        if (crowd.rank or 0) > len(by_rank):
            raise InputError(f"flash_crowds: there is no rank {crowd.rank} among {len(by_rank):,} titles")
        title = by_rank[(crowd.rank or len(by_rank)) - 1]
        end = min(start + scenario.seconds(crowd.length), span)
        times.append(poisson_times(rng, crowd.load * slots / demand.durations[title], start, end))
        titles.append(np.full(len(times[-1]), title))
    order = np.argsort(np.concatenate(times))
    return np.concatenate(times)[order], np.concatenate(titles)[order]


def _size_notes(demand: Demand, boxes: Sequence[BoxSpec], sizes: Ints) -> list[str]:
    rooms = [box.storage_bytes for box in set(boxes)]
    if not any(rooms):
        return []
    notes = []
    if demand.sizes is None:
        notes.append(f"Storage is in bytes, and each title has {show_bytes(sizes[0])} (--title-size).")
    if all(rooms):
        room = max(room or 0 for room in rooms)
        if sizes.min() > room:
            raise InputError(
                f"no title fits in a box: the smallest has {show_bytes(sizes.min())}, "
                f"and --storage is {show_bytes(room)}"
            )
        if too_large := int((sizes > room).sum()):
            notes.append(f"Titles larger than any box ({too_large:,}) always come from the origin.")
    return notes


def _cycle_notes(scenario: Scenario, span: float) -> list[str]:
    if scenario.daily_cycle and span < (period := scenario.seconds(scenario.daily_cycle.period)):
        return [
            f"The run covers only {show_seconds(span)} of the {show_seconds(period)} cycle, from its low."
        ]
    return []
