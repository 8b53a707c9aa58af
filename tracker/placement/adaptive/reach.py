"""The share of a title's viewings that play each stretch of each rendition.

It is learnt from all titles together, so a few dozen viewings give it roughly, where a count for each
chunk would need that many of every title. Positions are shares of a title, and time is in title durations.
"""

from collections.abc import Sequence

import numpy as np

from tracker.placement.adaptive.forecast import Floats, Ints

WHOLE = 0  # the cell of a part that is a whole title, which every viewing asks for
_BINS = 32
_EDGES = np.linspace(0, 1, _BINS + 1)
_MEMORY = 20_000  # viewings
_SMOOTHING = 100  # until this many viewings have passed a bin, all renditions are taken to fade alike


def cell_of(rendition: int, start: float, stop: float) -> int:
    return 1 + rendition * _BINS + min(int((start + stop) / 2 * _BINS), _BINS - 1)


class Reach:
    def __init__(self) -> None:
        self.by_cell = [1.0]
        self._played = np.zeros((0, _BINS))  # by rendition and bin
        self._offered = np.zeros(0)  # by rendition: viewings of the titles that are known to have it
        self._renditions: dict[int, set[int]] = {}  # by title
        self._age = 0.0

    def know(self, title: int, rendition: int) -> None:
        self._renditions.setdefault(title, set()).add(rendition)
        if rendition >= len(self._offered):
            more = rendition + 1 - len(self._offered)
            self._played = np.pad(self._played, ((0, more), (0, 0)))
            self._offered = np.pad(self._offered, (0, more))
            self._summarise()

    def observe(
        self, viewings: dict[int, int], renditions: Ints, starts: Floats, stops: Floats, elapsed: float
    ) -> None:
        """Learn from the viewings begun of each title, and from the chunks that were requested."""
        offered = [0] * len(self._offered)
        for title, count in viewings.items():
            for rendition in self._renditions.get(title, ()):
                offered[rendition] += count
        kept = np.exp(-max(offered) / _MEMORY)
        overlaps = np.diff(np.clip(_EDGES, starts[:, None], stops[:, None])) * _BINS
        self._played = self._played * kept + (renditions == np.arange(len(offered))[:, None]) @ overlaps
        self._offered = self._offered * kept + offered
        self._age += elapsed
        self._summarise()

    def export(self) -> list[list[float]]:
        """A row for each rendition: for how long we have watched, its viewings, and then its bins."""
        rows = zip(self._offered.tolist(), self._played.tolist(), strict=True)
        return [[self._age, offered, *played] for offered, played in rows]

    def restore(self, rows: Sequence[Sequence[float]]) -> None:
        table = np.array(rows, dtype=np.float64)
        if table.shape[1:] != (_BINS + 2,) or not (np.isfinite(table) & (table >= 0)).all():
            raise ValueError("these are not the viewing counts that this placement saves")
        table = np.pad(table, ((0, max(len(self._offered) - len(table), 0)), (0, 0)))
        self._age, self._offered, self._played = float(table[0, 0]), table[:, 1], table[:, 2:]
        self._summarise()

    def _summarise(self) -> None:
        # The latest viewings have not had the time to get far, and say nothing of the bins ahead of them.
        old_enough = np.maximum(1 - _EDGES[1:] / (self._age + 1e-9), 0)
        chances = self._offered[:, None] * old_enough
        played = self._played * (old_enough > 0)
        shares = (played.sum(axis=1) + _BINS / len(played)) / (chances.sum(axis=1) + _BINS)
        retention = (played.sum(axis=0) + 1) / (shares @ chances + 1)
        reach = (played + _SMOOTHING * np.outer(shares, retention)) / (chances + _SMOOTHING)
        self.by_cell[1:] = reach.ravel().tolist()
