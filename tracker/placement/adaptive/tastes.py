"""Each zone's share of a title's viewings.

A zone's own count of a title is small, and so noisy. It is blended with the zone's share of all viewings,
which stands in for a number of further viewings. That number is the one that would have foretold the recent
viewings best: large while the zones like the same titles, and small where they differ.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tracker.placement.adaptive.forecast import Floats, Ints

_BLENDS = 2.0 ** np.arange(14)
_JUDGED_ON = 5000  # viewings


class Tastes:
    def __init__(self, zones: Sequence[str]) -> None:
        self._rows = {zone: row for row, zone in enumerate([*zones, ""])}
        self.begun: list[tuple[int, str]] = []  # the title and zone of each viewing of the open batch

        # A title's column fades only when the title is viewed, since only its proportions matter.
        self._counts = np.zeros((len(self._rows), 0))
        self._viewings = np.zeros(0)  # the sum of each column
        self._stamps = np.zeros(0)
        self._totals = np.array([1.0] * len(zones) + [0.0])  # by zone
        self._clock = 0.0
        self._scores = np.log(_BLENDS)  # until there is evidence, the zones are taken to be alike
        self._summarise()

    def grow(self, titles: int) -> None:
        more = titles - len(self._stamps)
        self._counts = np.pad(self._counts, ((0, 0), (0, more)))
        self._viewings, self._stamps = np.pad(self._viewings, (0, more)), np.pad(self._stamps, (0, more))

    def overall(self, zone: str) -> float:
        """Its share of all viewings."""
        return self._overall[self._rows[zone]]

    def share(self, zone: str, title: int) -> float:
        row, blend = self._rows[zone], self._blend
        own: float = self._counts.item(row, title) + blend * self._overall[row]
        return own / (self._viewings.item(title) + blend)

    def shares(self, zone: str, titles: Ints) -> Floats:
        row, blend = self._rows[zone], self._blend
        own = self._counts[row, titles] + blend * self._overall[row]
        shares: Floats = own / (self._viewings[titles] + blend)
        return shares

    def close_batch(self, elapsed: float, memory: float) -> None:
        """Both are in title durations. `memory` is for how long the past is a guide."""
        self._clock += elapsed
        if not self.begun:
            return
        titles = np.array([title for title, _ in self.begun])
        rows = np.array([self._rows[zone] for _, zone in self.begun])
        self.begun.clear()
        self._totals = self._totals * np.exp(-elapsed / memory) + np.bincount(rows, None, len(self._rows))
        kept = np.exp((self._stamps[titles] - self._clock) / memory)
        self._counts[:, titles] *= kept
        self._viewings[titles] *= kept
        self._stamps[titles] = self._clock

        blends, overall = _BLENDS[:, None], self._totals[rows] / self._totals.sum()
        foretold = (self._counts[rows, titles] + blends * overall) / (self._viewings[titles] + blends)
        self._scores = self._scores * np.exp(-len(rows) / _JUDGED_ON) + np.log(foretold).sum(axis=1)
        np.add.at(self._counts, (rows, titles), 1)
        np.add.at(self._viewings, titles, 1)
        self._summarise()

    def export(self, title: int) -> dict[str, float]:
        counts = zip(self._rows, self._counts[:, title].tolist(), strict=True)
        return {zone: count for zone, count in counts if count}

    def restore(self, saved: Mapping[int, Mapping[str, Any]]) -> None:
        """Zones that no longer exist are left out."""
        for title, counts in saved.items():
            for zone in counts.keys() & self._rows.keys():
                if not 0 <= counts[zone] < np.inf:
                    raise ValueError("these are not the counts by zone that this placement saves")
                self._counts[self._rows[zone], title] = counts[zone]
        self._viewings = self._counts.sum(axis=0)
        self._totals += self._counts.sum(axis=1)
        self._summarise()

    def _summarise(self) -> None:
        self._blend = float(_BLENDS[self._scores.argmax()])
        self._overall: list[float] = (self._totals / self._totals.sum()).tolist()
