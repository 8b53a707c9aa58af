"""What the boxes of an area hold of each part, in columns that are indexed by part.

The whole fleet keeps them as arrays. A zone lists only the parts that it holds, so that many zones take no
more memory than few.
"""

from collections import Counter
from typing import Any

import numpy as np

from tracker.placement.adaptive.forecast import Floats, Ints


class Stock:
    count: Any  # of its copies
    lanes: Any  # see holders.py
    slowest: Any  # the speed of its slowest holder
    fastest: Any
    worth: Any  # of one copy for each of its lanes, when it was last valued
    burden: Any  # the streams that each copy should expect

    def __init__(self) -> None:
        self._ints: Ints = np.zeros((2, 0), np.int64)
        self._floats: Floats = np.zeros((4, 0))
        self.rows = 0

    def grow(self, rows: int) -> None:
        # Unlike np.zeros, np.full takes its page faults now, and not in the course of some request.
        ints, floats = np.full((2, rows), 0, np.int64), np.full((4, rows), 0.0)
        ints[:, : self.rows], floats[:, : self.rows] = self._ints, self._floats
        self._ints, self._floats, self.rows = ints, floats, rows
        # A memoryview reads one number several times faster than the array behind it.
        self.count, self.lanes = (column.data for column in ints)
        self.slowest, self.fastest, self.worth, self.burden = (column.data for column in floats)

    def sample(self, first: int, stride: int) -> Ints:
        """One in `stride` of the parts that have a copy."""
        return np.flatnonzero(self._ints[0, first::stride]) * stride + first

    def read(self, column: Any, parts: Ints) -> Any:
        return column.obj[parts]

    def write(self, column: Any, parts: Ints, values: Floats) -> None:
        column.obj[parts] = values

    def forget(self, part: int) -> None:
        """Its last copy has gone."""


class ZoneStock(Stock):
    def __init__(self) -> None:
        self._columns: list[Counter[int]] = [Counter() for _ in range(6)]
        self.count, self.lanes, self.slowest, self.fastest, self.worth, self.burden = self._columns
        self._listed: list[int] = []

    def sample(self, first: int, stride: int) -> Ints:
        """The parts are listed once in a round of the samples."""
        if first == 0 or not self._listed:
            self._listed = list(self.count)
        return np.fromiter(filter(self.count.__contains__, self._listed[first::stride]), np.int64)

    def read(self, column: Any, parts: Ints) -> Any:
        kind = np.int64 if column is self.count or column is self.lanes else np.float64
        return np.fromiter(map(column.__getitem__, parts.tolist()), kind, len(parts))

    def write(self, column: Any, parts: Ints, values: Floats) -> None:
        dict.update(column, zip(parts.tolist(), values.tolist(), strict=True))

    def forget(self, part: int) -> None:
        for column in self._columns:
            column.pop(part, None)
