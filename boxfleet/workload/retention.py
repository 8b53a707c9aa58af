"""How far into a title viewers get. Positions are shares of the title, from 0 to 1."""

import numpy as np
from numpy.typing import ArrayLike

from boxfleet.arrays import Floats
from boxfleet.scenario import Scenario

_SHORTEST_VIEWING = 1e-3  # someone who leaves at once has still asked for something
_EXPONENTIAL = tuple((position, np.exp(-position)) for position in np.linspace(0, 1, 33))


class Retention:
    """The share of viewers who are still watching, as points joined by lines."""

    def __init__(self, scenario: Scenario, *, segmented: bool) -> None:
        """With exponential holding a single file is played over and over, but a playlist ends."""
        points = scenario.retention or (_EXPONENTIAL if segmented and scenario.holding != "fixed" else ())
        self.is_given = bool(points)
        points = points or ((0, 1), (1, 1))
        self._positions, self._shares = np.array([*points, (1, points[-1][1])], np.float64).T
        strips = np.diff(self._positions) * (self._shares[:-1] + self._shares[1:]) / 2
        self._areas = np.concatenate([[0], strips.cumsum()])

    def staying(self, positions: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(positions, np.float64), self._positions, self._shares))

    def watched(self, starts: ArrayLike, stops: ArrayLike, segment: ArrayLike) -> Floats:
        """The share of the title that the mean viewing takes between two positions.

        Those who leave there take the rest of their last segment, which is half of one on average.
        """
        leaving = np.where(np.equal(starts, 0), 1, self.staying(starts)) - self.staying(stops)
        taken = self._area(stops) - self._area(starts) + leaving * np.divide(segment, 2)
        return np.asarray(np.minimum(taken, np.subtract(stops, starts)))

    def _area(self, positions: ArrayLike) -> Floats:
        point = np.searchsorted(self._positions, np.asarray(positions), side="right") - 1
        mean_share = (self._shares[point] + self.staying(positions)) / 2
        return np.asarray(self._areas[point] + (np.asarray(positions) - self._positions[point]) * mean_share)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Where each of that many viewers leaves."""
        positions = np.interp(rng.random(count), self._shares[::-1], self._positions[::-1])
        return np.asarray(np.maximum(positions, _SHORTEST_VIEWING))
