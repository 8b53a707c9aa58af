"""Requests, made up from a seed: who asks for what, when, and for how long."""

from dataclasses import dataclass

import numpy as np

from boxfleet.arrays import Bools, Floats, Ints
from boxfleet.ladders import Stretches


@dataclass(frozen=True)
class Workload:
    """One row a viewing, in time order. Without `stretches`, each plays a single file from its start."""

    times: Floats  # seconds from 0
    titles: Ints
    holds: Floats  # seconds watched
    homes: Ints | None  # the viewer's own box, in p2p mode
    span: float
    stretches: Stretches | None = None
    classes: Ints | None = None  # places in the scenario's `viewer_classes`
    zones: Ints | None = None  # places in the scenario's `zones`, or -1 for a viewer who is in none

    def __len__(self) -> int:
        return len(self.times)

    def take(self, kept: Bools) -> "Workload":
        """Some of a trace's viewings, which have no homes or classes yet."""
        stretches = None if self.stretches is None else self.stretches.of_viewings(kept)
        zones = None if self.zones is None else self.zones[kept]
        times, titles, holds = self.times[kept], self.titles[kept], self.holds[kept]
        return Workload(times, titles, holds, None, self.span, stretches, zones=zones)


def zipf_shares(count: int, skew: float, shift: float = 0.0) -> Floats:
    """Each rank's share of the requests, in proportion to (shift + rank) ** -skew."""
    weights = ((shift + np.arange(1, count + 1, dtype=np.float64)) / (shift + 1)) ** -skew
    shares: Floats = weights / weights.sum()
    return shares


def poisson_times(rng: np.random.Generator, rate: float, start: float, end: float) -> Floats:
    """Arrivals at a steady rate. Summed gaps, scaled to fit, are ordered uniforms without a sort."""
    times: Floats = rng.standard_exponential(rng.poisson(rate * (end - start)) + 1).cumsum()
    times *= (end - start) / times[-1]
    times += start
    return times[:-1]


def cyclic_times(rng: np.random.Generator, rate: float, span: float, period: float, swing: float) -> Floats:
    """Arrivals whose rate is lowest at time 0 and highest half a period later, by thinning."""
    times = poisson_times(rng, rate * (1 + swing), 0, span)
    kept = rng.random(len(times)) * (1 + swing) < 1 - swing * np.cos(2 * np.pi / period * times)
    return times[kept]


def draw_ranks(rng: np.random.Generator, shares: Floats, count: int) -> Ints:
    """Independent draws. Counting and then shuffling is the same law as a search per draw, and quicker."""
    ranks = np.repeat(np.arange(len(shares), dtype=np.int64), rng.multinomial(count, shares))
    rng.shuffle(ranks)
    return ranks


def drifted(rng: np.random.Generator, times: Floats, ranks: Ints, count: int, swap_times: Floats) -> Ints:
    """The title that holds each request's rank at its time, when two random ranks swap at each swap time."""
    swaps = len(swap_times)
    if count < 2 or not swaps:
        return ranks
    first = rng.integers(count, size=swaps)
    second = (first + rng.integers(1, count, size=swaps)) % count
    title_at = list(range(count))
    newcomers = title_at.copy()
    for one, other in zip(first.tolist(), second.tolist(), strict=True):
        title_at[one], title_at[other] = title_at[other], title_at[one]
        newcomers += (title_at[one], title_at[other])

    # A rank's history is a run of keys (rank, swaps so far). A request reads the last key not after its own.
    changed = np.concatenate([np.arange(count), np.column_stack([first, second]).ravel()])
    epochs = np.concatenate([np.zeros(count, np.int64), np.arange(1, swaps + 1).repeat(2)])
    keys = changed * (swaps + 1) + epochs
    order = np.argsort(keys)
    wanted = ranks * (swaps + 1) + np.searchsorted(swap_times, times)
    titles: Ints = np.array(newcomers)[order][np.searchsorted(keys[order], wanted, side="right") - 1]
    return titles
