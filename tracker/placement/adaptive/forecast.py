"""Each title's share of the coming viewings. Recency and frequency compete for the right to say.

Several experts count viewings, each with its own memory, and one more thinks all titles equal. The forecast
is their weighted mean, and weight flows to those that gave the requests the highest likelihood. Time is
in title durations.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

MEMORIES = np.array([0.5, 2, 8, 32, 128, 512, 2048])
_FIRST_WEIGHTS = (0.03, 0.07, 0.15, 0.2, 0.2, 0.15, 0.1, 0.1)
_DECAYS = (-1 / MEMORIES).tolist()
_LEAST_WEIGHT = 0.002  # so that an expert can come back when the workload changes
_LEAST_LEARNING_RATE = 0.001
# The square root of a fading count has a standard deviation of 0.35: this is nearly three of them.
_SURPRISE = 1.0


class Forecast:
    def __init__(self) -> None:
        self.clock = 0.0
        self.request_rate = 0.0
        self.step = 0.0  # the share that one more request adds
        self._counts = np.zeros((len(MEMORIES), 0))  # each title's column is as of its stamp
        self._stamps = np.zeros(0)
        self._totals = np.zeros(len(MEMORIES))
        self._weights = np.array(_FIRST_WEIGHTS)
        self._steps = [0.0] * len(MEMORIES)
        self._even_share = 1.0
        self._least_share = 0.0
        self._seen = 0.0

    def grow(self, titles: int) -> None:
        counts, stamps = np.full((len(MEMORIES), titles), 0.0), np.zeros(titles)
        counts[:, : len(self._stamps)], stamps[: len(self._stamps)] = self._counts, self._stamps
        self._counts, self._stamps = counts, stamps

    def has_seen(self, title: int) -> bool:
        return bool(self._counts.item(-1, title))

    def memory(self) -> float:
        """For how long the past has been a guide to the future."""
        weights = self._weights[:-1]
        return math.exp(weights @ np.log(MEMORIES) / weights.sum())

    def shares(self, titles: Ints) -> Floats:
        shares: Floats = self._weights @ self._opinions(self._faded(titles))
        return shares

    def rough_share(self, title: int) -> float:
        """As `shares`, without the check for surprises, which costs too much for one title at a time."""
        age = self.clock - self._stamps.item(title)
        share = self._least_share
        for count, step, decay in zip(self._counts[:, title].tolist(), self._steps, _DECAYS, strict=True):
            share += count * step * math.exp(decay * age)
        return share

    def observe(self, titles: Ints, requests: Floats, elapsed: float, catalogue: int) -> None:
        """Learn from the requests for distinct titles since the last call."""
        self._even_share = 1 / catalogue
        counts = self._faded(titles)
        total = float(requests.sum())
        if self._seen and total:
            self._reweigh(self._opinions(counts), requests, total)
        self._seen += total
        self.clock += elapsed
        kept = np.exp(-elapsed / MEMORIES)
        kept_of_new = -np.expm1(-elapsed / MEMORIES) * MEMORIES / elapsed
        self._counts[:, titles] = counts * kept[:, None] + requests * kept_of_new[:, None]
        self._stamps[titles] = self.clock
        self._totals = self._totals * kept + total * kept_of_new
        self._summarise()

    def export(self) -> dict[int, list[float]]:
        """For every title ever requested: for how long we have watched, then its counts."""
        titles = np.flatnonzero(self._counts[-1])
        rows = self._faded(titles).T.tolist()
        return {title: [self.clock, *row] for title, row in zip(titles.tolist(), rows, strict=True)}

    def restore(self, rows: Mapping[int, Sequence[float]], catalogue: int) -> None:
        table = np.array(list(rows.values()), dtype=np.float64)
        if table.shape[1:] != (len(MEMORIES) + 1,) or not (np.isfinite(table) & (table >= 0)).all():
            raise ValueError("these are not the request counts that this placement saves")
        self._even_share = 1 / catalogue
        self.clock = max(self.clock, float(table[:, 0].max()), 1e-6)
        self._counts[:, list(rows)] = table[:, 1:].T
        self._stamps[:] = self.clock
        self._totals = self._counts.sum(axis=1)
        self._seen = float(self._totals[-1])
        self._summarise()

    def _faded(self, titles: Ints) -> Floats:
        faded: Floats = self._counts[:, titles] * np.exp(
            (self._stamps[titles] - self.clock) / MEMORIES[:, None]
        )
        return faded

    def _opinions(self, counts: Floats) -> Floats:
        """A row for each expert. None may say what a shorter memory has shown to be wrong, so a title that
        surges or dies is noticed at once, even while the long memories hold all the weight.
        """
        totals = np.maximum(self._totals, 1e-9)[:, None]
        roots = np.sqrt(counts)
        lowest, highest = np.maximum(roots - _SURPRISE, 0) ** 2 / totals, (roots + _SURPRISE) ** 2 / totals
        opinions = np.empty((len(MEMORIES) + 1, counts.shape[1]))
        opinions[:-1], opinions[-1] = counts / totals, self._even_share
        for shorter in reversed(range(len(MEMORIES) - 1)):
            longer = opinions[shorter + 1 : -1]
            np.minimum(np.maximum(longer, lowest[shorter]), highest[shorter], out=longer)
        return opinions

    def _reweigh(self, opinions: Floats, requests: Floats, total: float) -> None:
        """One step of exponentiated gradient ascent on the log-likelihood."""
        gradient = (opinions / (self._weights @ opinions)) @ requests - total
        rate = min(max(0.5 / math.sqrt(self._seen + total + 100), _LEAST_LEARNING_RATE), 2 / total)
        weights = self._weights * np.exp(np.clip(gradient * rate, -0.5, 0.5))
        weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
        self._weights = weights / weights.sum()

    def _summarise(self) -> None:
        self._steps = (self._weights[:-1] / np.maximum(self._totals, 1e-3)).tolist()
        self.step = sum(self._steps)
        self._least_share = float(self._weights[-1]) * self._even_share
        rates = self._totals / (MEMORIES * -np.expm1(-self.clock / MEMORIES))
        self.request_rate = float(max(rates[1], rates[3]))  # follows a rise at once, and sits out a lull
