"""The viewings of one run: when each begins, of which title, and what it watches."""

from dataclasses import replace

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Ladders
from boxfleet.scenario import Scenario
from boxfleet.units import show_seconds
from boxfleet.workload.demand import Demand
from boxfleet.workload.renditions import draw_stretches, rendition_shares
from boxfleet.workload.requests import Workload, cyclic_times, draw_ranks, drifted, poisson_times
from boxfleet.workload.retention import Retention
from boxfleet.workload.zones import draw_homes, draw_zones, to_taste
from boxfleet_wire.errors import InputError

Generators = dict[str, np.random.Generator]  # by purpose


def mean_hold_s(scenario: Scenario, durations: Floats, ladders: Ladders) -> Floats:
    """By title, the play time that a made-up viewing takes on average."""
    retention = Retention(scenario, segmented=ladders.is_segmented)
    if not retention.is_given:
        return durations
    return durations * retention.watched(0, 1, ladders.segment_s / durations)


def mean_rate(scenario: Scenario, demand: Demand, ladders: Ladders) -> float:
    """The bytes watched, over the seconds spent watching."""
    recorded = demand.requests
    if recorded is not None and (stretches := recorded.stretches) is not None:
        rates = ladders.rates[ladders.first[recorded.titles[stretches.viewings]] + stretches.renditions]
        return float(rates @ (stretches.stops - stretches.starts) / recorded.holds.sum())
    if recorded is None:
        seconds = demand.popularity * mean_hold_s(scenario, demand.durations, ladders)
    else:
        seconds = np.asarray(np.bincount(recorded.titles, recorded.holds, len(ladders)), np.float64)
    rates = ladders.rates * rendition_shares(scenario, ladders)
    return float(seconds[ladders.titles] @ rates / seconds.sum())


def make_workload(
    scenario: Scenario,
    demand: Demand,
    ladders: Ladders,
    span: float,
    rate: float,
    slots: float,
    rngs: Generators,
) -> Workload:
    """A trace's viewings, or `rate` made-up ones a second; and those of the flash crowds."""
    base = demand.requests
    if base is None:
        if cycle := scenario.daily_cycle:
            times = cyclic_times(rngs["times"], rate, span, scenario.seconds(cycle.period), cycle.swing)
        else:
            times = poisson_times(rngs["times"], rate, 0, span)
        count = len(demand.names)
        swap_times = poisson_times(rngs["drift"], scenario.drift * count / scenario.duration_s, 0, span)
        ranks = draw_ranks(rngs["titles"], demand.popularity, len(times))
        zones = draw_zones(scenario, len(times), rngs["zones"])
        ranks = to_taste(scenario, ranks, zones, count, rngs["zones"])
        titles = drifted(rngs["drift"], times, ranks, count, swap_times)
        base = Workload(times, titles, demand.durations[titles], None, span, zones=zones)

    times, titles, holds, stretches = base.times, base.titles, base.holds, base.stretches
    zones = draw_zones(scenario, len(base), rngs["zones"]) if base.zones is None else base.zones
    is_drawn = np.full(len(base), stretches is None)
    if scenario.flash_crowds:
        mean_holds = mean_hold_s(scenario, demand.durations, ladders)
        extra_times, extra_titles = _crowds(scenario, demand, mean_holds, span, slots, rngs["crowds"])
        places = np.searchsorted(times, extra_times)
        times, titles = np.insert(times, places, extra_times), np.insert(titles, places, extra_titles)
        holds = np.insert(holds, places, demand.durations[extra_titles])
        is_drawn = np.insert(is_drawn, places, True)
        extra_zones = draw_zones(scenario, len(places), rngs["zones"])
        if zones is not None and extra_zones is not None:
            zones = np.insert(zones, places, extra_zones)

    retention = Retention(scenario, segmented=ladders.is_segmented)
    if retention.is_given:
        holds = np.where(is_drawn, holds * retention.draw(rngs["holds"], len(holds)), holds)
    elif scenario.holding == "exponential":
        holds = np.where(is_drawn, holds * rngs["holds"].standard_exponential(len(holds)), holds)

    if ladders.is_segmented or stretches is not None:
        drawn = draw_stretches(scenario, ladders, titles[is_drawn], holds[is_drawn], rngs["renditions"])
        drawn = replace(drawn, viewings=np.flatnonzero(is_drawn)[drawn.viewings])
        if stretches is not None:
            drawn = replace(stretches, viewings=np.flatnonzero(~is_drawn)[stretches.viewings]).beside(drawn)
        stretches = drawn
    homes = draw_homes(scenario, zones, len(times), rngs["homes"]) if scenario.mode == "p2p" else None
    shares = np.array(list(scenario.viewer_classes.values()))
    classes = draw_ranks(rngs["classes"], shares / shares.sum(), len(times)) if len(shares) else None
    return Workload(times, titles, holds, homes, span, stretches, classes, zones)


def _crowds(
    scenario: Scenario, demand: Demand, holds: Floats, span: float, slots: float, rng: np.random.Generator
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
        times.append(poisson_times(rng, crowd.load * slots / holds[title], start, end))
        titles.append(np.full(len(times[-1]), title))
    order = np.argsort(np.concatenate(times))
    return np.concatenate(times)[order], np.concatenate(titles)[order]
