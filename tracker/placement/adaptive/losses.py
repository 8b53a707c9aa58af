"""The share of a title's requests that its copies cannot serve.

Each slot of a holder is open to the title with some probability, and otherwise taken by streams that can
go nowhere else. The loss is Erlang's formula, averaged over the binomial number of open slots.
"""

import functools
import math

import numpy as np

from tracker.placement.adaptive.forecast import Floats, Ints

_LOG_LEAST_LOAD = -7.0
_STEPS_PER_E = 12
_COLUMNS = 14 * _STEPS_PER_E
# Beyond these, a box or a title is scaled down to fit the table, load and all.
_MOST_SLOTS_A_BOX = 64
_MOST_SLOTS = 256


def _erlang_losses() -> Floats:
    """A row for each number of servers, and a column for each load."""
    loads = np.exp(_LOG_LEAST_LOAD + (np.arange(_COLUMNS) + 0.5) / _STEPS_PER_E)
    losses = np.ones((_MOST_SLOTS + 1, _COLUMNS))
    for servers in range(1, len(losses)):
        overflow = loads * losses[servers - 1]
        losses[servers] = overflow / (servers + overflow)
    return losses


_ERLANG = _erlang_losses()


class LossTable:
    def __init__(self, slots: int, openness: float) -> None:
        scaled = min(slots, _MOST_SLOTS_A_BOX)
        self._offset = math.log(scaled / slots) - _LOG_LEAST_LOAD
        self._most_copies = min(64, _MOST_SLOTS // scaled)
        one_box = [
            math.comb(scaled, n) * openness**n * (1 - openness) ** (scaled - n) for n in range(scaled + 1)
        ]
        open_slots = np.ones(1)
        self._lost = np.ones((self._most_copies + 1, _COLUMNS))
        for copies in range(1, len(self._lost)):
            open_slots = np.convolve(open_slots, one_box)
            self._lost[copies] = open_slots @ _ERLANG[: len(open_slots)]
        self._averted = np.maximum(-np.diff(self._lost, axis=0, prepend=2), 0)

    def lost(self, loads: Floats, copies: Ints) -> Floats:
        rows, columns, _ = self._cells(loads, copies)
        return self._lost[rows, columns]

    def averted(self, loads: Floats, copies: Ints) -> Floats:
        """By how much the last of that many copies lowers the loss."""
        rows, columns, scales = self._cells(loads, copies)
        return self._averted[rows, columns] * scales

    def averted_one(self, load: float, copies: int) -> float:
        scale = 1.0
        if copies > self._most_copies:
            scale, copies = self._most_copies / copies, self._most_copies
        column = int((math.log(load * scale + 1e-12) + self._offset) * _STEPS_PER_E)
        averted: float = self._averted.item(copies, 0 if column < 0 else column if column < _COLUMNS else -1)
        return averted * scale

    def _cells(self, loads: Floats, copies: Ints) -> tuple[Ints, Ints, Floats]:
        rows = np.minimum(copies, self._most_copies)
        scales = rows / copies
        columns = ((np.log(loads * scales + 1e-12) + self._offset) * _STEPS_PER_E).astype(np.int64)
        return rows, np.minimum(np.maximum(columns, 0), _COLUMNS - 1), scales


loss_table = functools.lru_cache(64)(LossTable)
